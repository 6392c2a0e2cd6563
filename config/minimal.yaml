# yaml-language-server: $schema=./config.schema.json
# One EHR and one app, on loopback. The FHIR base is http://127.0.0.1:8080/fhir.

upstream:
  url: http://127.0.0.1:8090/fhir

ehrs:
  - id: main
    secret: ${EHR_SECRET}

clients:
  - id: growth_chart
    name: Growth Chart
    type: public
    launchUrl: http://localhost:3000/launch.html
    redirectUris: [http://localhost:3000/]
    scopes: [launch, openid, fhirUser, online_access, patient/*.rs]
    consent: skip
