# yaml-language-server: $schema=../../config/policy.schema.json
#
# Two services with no user: a laboratory that files results, and a warehouse that exports them.
version: 1

operations:
  - Patient/$export

rules:
  - id: lab-files-results
    effect: allow
    who: { backend: true, client: [lab-feed] }
    resources: [Observation]
    actions: [read, search, create, update]
    patients: any
    where: category=http://terminology.hl7.org/CodeSystem/observation-category|laboratory

  - id: lab-finds-patients
    effect: allow
    who: { backend: true, client: [lab-feed] }
    resources: [Patient]
    actions: [read, search]
    patients: any

  - id: warehouse-exports
    effect: allow
    who: { backend: true, client: [warehouse] }
    resources: [Patient, Observation]
    actions: [read, search]
    patients: any

tests:
  - name: the laboratory files a result
    client: lab-feed
    scopes: [system/*.cruds]
    request: POST Observation
    resource: &result
      resourceType: Observation
      status: final
      category:
        - coding: [{ system: 'http://terminology.hl7.org/CodeSystem/observation-category', code: laboratory }]
      subject: { reference: Patient/p1 }
    expect: allow
    rule: lab-files-results

  - name: the laboratory does not read other observations
    client: lab-feed
    scopes: [system/*.cruds]
    request: GET Observation/o1
    resource: { resourceType: Observation, id: o1, status: final, subject: { reference: Patient/p1 } }
    expect: deny

  - name: the laboratory deletes nothing
    client: lab-feed
    scopes: [system/*.cruds]
    request: DELETE Observation/o1
    resource: { <<: *result, id: o1 }
    expect: deny

  - name: the warehouse exports observations
    client: warehouse
    scopes: [system/*.rs]
    request: GET Patient/$export?_type=Observation
    expect: allow
    rule: warehouse-exports

  - name: the warehouse does not export conditions
    client: warehouse
    scopes: [system/*.rs]
    request: GET Patient/$export?_type=Condition
    expect: deny
