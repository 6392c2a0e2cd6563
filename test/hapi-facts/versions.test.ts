import { describe, expect, it } from 'vitest';
import { available } from '../support/prerequisites.ts';
import { idOf, to, useHapi } from './direct.ts';

describe.runIf(available('java'))('HAPI on its own', () => {
  describe.each([
    ['DSTU2', '1.0.2', 'Conformance', 'application/json+fhir'],
    ['STU3', '3.0.2', 'CapabilityStatement', 'application/fhir+json'],
    ['R4', '4.0.1', 'CapabilityStatement', 'application/fhir+json'],
    ['R4B', '4.3.0', 'CapabilityStatement', 'application/fhir+json'],
    ['R5', '5.0.0', 'CapabilityStatement', 'application/fhir+json'],
  ] as const)('as %s', (version, fhirVersion, resourceType, mediaType) => {
    const hapi = useHapi(version);

    it('states its version in its own media type', async () => {
      const { json, headers } = await hapi.get('/metadata');
      expect(json).toMatchObject({ resourceType, fhirVersion });
      expect(headers['content-type']).toContain(mediaType);
    });

    it('narrows by `patient` and tells matches from includes', async () => {
      const patient = await hapi.add('Patient');
      await hapi.add('Observation', { subject: to(patient) });
      await hapi.add('Observation');
      const { json } = await hapi.get(`/Observation?patient=${patient}&_include=Observation:subject`, {
        prefer: 'handling=strict',
      });
      expect(json.entry.map(({ search }: any) => search.mode)).toEqual(['match', 'include']);
    });

    it('refuses a transaction whose ifMatch is stale', async () => {
      const url = await hapi.add('Observation');
      const resource = { resourceType: 'Observation', id: idOf(url), status: 'final' };
      const update = (ifMatch: string) =>
        hapi.bundle('transaction', [{ resource, request: { method: 'PUT', url, ifMatch } }]);
      expect((await update('W/"2"')).status).toBe(409);
      expect((await update('W/"1"')).status).toBe(200);
    });
  });

  describe('as R4B', () => {
    const hapi = useHapi('R4B');

    it('cannot store a QuestionnaireResponse, because it cannot parse one of its search parameters', async () => {
      const { status, text } = await hapi.send('POST', '/QuestionnaireResponse', {
        resourceType: 'QuestionnaireResponse',
      });
      expect([status, text]).toEqual([500, expect.stringContaining('hasExtension')]);
    });
  });

  describe('as R5', () => {
    const hapi = useHapi('R5');

    it("finds a patient's RelatedPersons in a search for Persons by `patient`, and not by `link`", async () => {
      const patient = await hapi.add('Patient');
      const relative = await hapi.add('RelatedPerson', { patient: to(patient) });
      expect(await hapi.find(`/Person?patient=${patient}`)).toEqual([relative]);
      expect(await hapi.find(`/Person?link=${patient}`)).toEqual([]);
    });
  });

  describe('as DSTU2', () => {
    const hapi = useHapi('DSTU2');

    it('puts an outcome in place of the resource of a write entry, and a bare version in its etag', async () => {
      const entry = { resource: { resourceType: 'Flag' }, request: { method: 'POST', url: 'Flag' } };
      const { json } = await hapi.bundle('transaction', [entry], { prefer: 'return=representation' });
      expect(json.entry[0]).toMatchObject({ resource: { resourceType: 'OperationOutcome' }, response: { etag: '1' } });
    });

    it('honours return=minimal', async () => {
      const answer = await hapi.send('POST', '/Flag', { resourceType: 'Flag' }, { prefer: 'return=minimal' });
      expect(answer).toMatchObject({ status: 201, text: '' });
    });

    it('keeps the bytes of a Binary in `content` and has no security context', async () => {
      const content = {
        contentType: 'text/plain',
        content: btoa('hi'),
        securityContext: to(await hapi.add('Patient')),
      };
      const { json } = await hapi.get(`/${await hapi.add('Binary', content)}`, { accept: 'application/json+fhir' });
      expect([json.content, json.securityContext]).toEqual([btoa('hi'), undefined]);
    });
  });
});
