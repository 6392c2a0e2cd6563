# yaml-language-server: $schema=../../config/policy.schema.json
#
# A family doctor reaches only the patients who name them as their general practitioner.
# The same line decides which launches succeed and whom the patient picker lists.
version: 1

shared: [Practitioner, PractitionerRole, Organization, Location, Medication]

rules:
  - id: my-patients
    effect: allow
    who: { userType: [Practitioner], role: [family-doctor] }
    resources: ['*']
    actions: [read, search, create, update]
    patients: general-practitioner=%user

tests:
  - name: a doctor reads a condition of their own patient
    user: &doctor { fhirUser: Practitioner/dr1, roles: [family-doctor] }
    scopes: [user/*.cruds]
    request: GET Condition/c1
    resource: { resourceType: Condition, id: c1, subject: { reference: Patient/p1 } }
    related:
      - &own-patient { resourceType: Patient, id: p1, generalPractitioner: [{ reference: Practitioner/dr1 }] }
    expect: allow
    rule: my-patients

  - name: a doctor does not read a condition of a colleague's patient
    user: *doctor
    scopes: [user/*.cruds]
    request: GET Condition/c2
    resource: { resourceType: Condition, id: c2, subject: { reference: Patient/p2 } }
    related:
      - &other-patient { resourceType: Patient, id: p2, generalPractitioner: [{ reference: Practitioner/dr2 }] }
    expect: deny

  - name: a doctor writes to their own patient's record
    user: *doctor
    scopes: [user/*.cruds]
    request: POST Condition
    resource: { resourceType: Condition, subject: { reference: Patient/p1 } }
    related: [*own-patient]
    expect: allow

  - name: a doctor cannot take over a colleague's patient by editing the record
    user: *doctor
    scopes: [user/*.cruds]
    request: PUT Patient/p2
    resource: *other-patient
    body: { resourceType: Patient, id: p2, generalPractitioner: [{ reference: Practitioner/dr1 }] }
    expect: deny
