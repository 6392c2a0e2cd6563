# yaml-language-server: $schema=../../config/policy.schema.json
#
# Records labelled restricted or very restricted are kept from everyone. An emergency physician may break the glass:
# with a reason given, that opens one patient's restricted records for half an hour, and flags each access in the audit.
version: 1

shared: [Practitioner, PractitionerRole, Organization, Location, Medication]

breakGlass:
  - who: { role: [emergency-physician] }
    minutes: 30

rules:
  - id: ward-staff
    effect: allow
    who: { userType: [Practitioner], role: [nurse, emergency-physician] }
    resources: ['*']
    actions: [read, search, create, update]
    patients: any

  - id: restricted-records
    effect: deny
    where: _security=http://terminology.hl7.org/CodeSystem/v3-Confidentiality|R
    unless: break-glass

  - id: very-restricted-records
    effect: deny
    where: _security=http://terminology.hl7.org/CodeSystem/v3-Confidentiality|V

tests:
  - name: an unlabelled record is open to ward staff
    user: &nurse { fhirUser: Practitioner/n1, roles: [nurse] }
    scopes: [user/Condition.rs]
    request: GET Condition/c1
    resource: { resourceType: Condition, id: c1, subject: { reference: Patient/p1 } }
    expect: allow
    rule: ward-staff

  - name: a restricted record is closed until the glass is broken
    user: &physician { fhirUser: Practitioner/dr1, roles: [emergency-physician] }
    scopes: [user/Condition.rs]
    request: GET Condition/c1
    resource: &restricted
      resourceType: Condition
      id: c1
      meta: { security: [{ system: 'http://terminology.hl7.org/CodeSystem/v3-Confidentiality', code: R }] }
      subject: { reference: Patient/p1 }
    expect: deny
    rule: restricted-records

  - name: breaking the glass opens it
    user: *physician
    scopes: [user/Condition.rs]
    breakGlass: { patient: p1 }
    request: GET Condition/c1
    resource: *restricted
    expect: allow

  - name: breaking the glass for another patient does not
    user: *physician
    scopes: [user/Condition.rs]
    breakGlass: { patient: p2 }
    request: GET Condition/c1
    resource: *restricted
    expect: deny
    rule: restricted-records

  - name: a nurse is not offered the glass
    user: *nurse
    scopes: [user/Condition.rs]
    breakGlass: { patient: p1 }
    request: GET Condition/c1
    resource: *restricted
    expect: deny
    rule: restricted-records

  - name: a very restricted record stays closed even then
    user: *physician
    scopes: [user/Condition.rs]
    breakGlass: { patient: p1 }
    request: GET Condition/c1
    resource:
      <<: *restricted
      meta: { security: [{ system: 'http://terminology.hl7.org/CodeSystem/v3-Confidentiality', code: V }] }
    expect: deny
    rule: very-restricted-records
