# yaml-language-server: $schema=../../config/policy.schema.json
#
# Patients, and the relatives linked to them, read their own record and add home measurements to it.
# Results stay out of sight until they are final.
version: 1

shared: [Practitioner, PractitionerRole, Organization, Location, Medication]

operations:
  - Patient/{id}/$everything

rules:
  - id: portal-reads-own-record
    effect: allow
    who: { userType: [Patient, RelatedPerson] }
    resources: ['*']
    actions: [read, search]
    patients: own

  - id: portal-adds-home-measurements
    effect: allow
    who: { userType: [Patient] }
    resources: [Observation]
    actions: [create]
    patients: own
    where: category=http://terminology.hl7.org/CodeSystem/observation-category|vital-signs&performer=%user

  - id: portal-waits-for-final-results
    effect: deny
    who: { userType: [Patient, RelatedPerson] }
    resources: [Observation, DiagnosticReport]
    where: status=registered,preliminary

tests:
  - name: a patient reads a final result
    user: { fhirUser: Patient/p1 }
    scopes: [patient/*.rs]
    request: GET Observation/o1
    resource: { resourceType: Observation, id: o1, status: final, subject: { reference: Patient/p1 } }
    expect: allow
    rule: portal-reads-own-record

  - name: a patient does not see a preliminary result
    user: { fhirUser: Patient/p1 }
    scopes: [patient/*.rs]
    request: GET Observation/o1
    resource: { resourceType: Observation, id: o1, status: preliminary, subject: { reference: Patient/p1 } }
    expect: deny
    rule: portal-waits-for-final-results

  - name: a parent searches their child's immunizations
    user: { fhirUser: RelatedPerson/r1, patients: [p1] }
    scopes: [user/Immunization.rs]
    request: GET Immunization?patient=p1
    expect: allow

  - name: a parent does not search another child's
    user: { fhirUser: RelatedPerson/r1, patients: [p1] }
    scopes: [user/Immunization.rs]
    request: GET Immunization?patient=p2
    expect: deny

  - name: a patient records a vital sign that they measured
    user: { fhirUser: Patient/p1 }
    scopes: [patient/Observation.c]
    request: POST Observation
    resource: &home-measurement
      resourceType: Observation
      status: final
      category:
        - coding: [{ system: 'http://terminology.hl7.org/CodeSystem/observation-category', code: vital-signs }]
      subject: { reference: Patient/p1 }
      performer: [{ reference: Patient/p1 }]
    expect: allow
    rule: portal-adds-home-measurements

  - name: a patient does not record one in a doctor's name
    user: { fhirUser: Patient/p1 }
    scopes: [patient/Observation.c]
    request: POST Observation
    resource:
      <<: *home-measurement
      performer: [{ reference: Practitioner/dr1 }]
    expect: deny
