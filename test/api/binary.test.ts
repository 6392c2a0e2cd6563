import { randomBytes } from 'node:crypto';
import { beforeAll, describe, expect, it } from 'vitest';
import type { Tokens } from '../support/gateway.ts';
import { available } from '../support/prerequisites.ts';
import { DENYING_POLICY, idOf, RESTRICTED, to, useClinic } from './clinic.ts';

const binary = (text: string, context?: string, more = {}) => ({
  resourceType: 'Binary',
  contentType: 'text/html',
  data: btoa(text),
  securityContext: context && to(context),
  ...more,
});
const document = (patient: string, url: string, more = {}) => ({
  resourceType: 'DocumentReference',
  status: 'current',
  subject: to(patient),
  content: [{ attachment: { url } }],
  ...more,
});
const linkIn = ({ body }: any): string => body.content[0].attachment.url;
const FHIR_JSON = { accept: 'application/fhir+json' };

describe.runIf(available('java'))('Binary and attachments', () => {
  const clinic = useClinic({ policy: DENYING_POLICY });
  const { ask, store, direct } = clinic;
  let token: Tokens;
  beforeAll(async () => {
    token = await clinic.tokenFor(clinic.ann);
  });

  it('serves a Binary whose security context is readable, as a download or as the resource', async () => {
    const own = await store(binary('<script>own</script>', clinic.ann));
    const { text, headers } = await ask(token, own);
    expect([text, headers.get('content-disposition'), headers.get('x-content-type-options')]).toEqual([
      '<script>own</script>',
      'attachment',
      'nosniff',
    ]);
    expect((await ask(token, own, undefined, FHIR_JSON)).body.data).toBe(btoa('<script>own</script>'));
    expect((await ask(token, `${own}/_history/1`)).status).toBe(200);
    expect((await ask(token, `HEAD ${own}`)).status).toBe(200);
    const batch = await ask(token, 'POST /', {
      resourceType: 'Bundle',
      type: 'batch',
      entry: [{ request: { method: 'GET', url: own } }],
    });
    expect(batch.keys).toEqual([own]);
    expect((await ask(await clinic.tokenFor(clinic.ann, 'patient/Patient.rs'), own)).status).toBe(403);
  });

  it('withholds one whose context is foreign, absent, denied or only claimed by its content', async () => {
    const deniedDocument = await store(document(clinic.ann, 'http://x.example', { meta: { security: [RESTRICTED] } }));
    const pretender = binary(JSON.stringify(binary('x', clinic.ann)), clinic.bob, {
      contentType: 'application/fhir+json',
    });
    const labelled = binary('x', clinic.ann, { meta: { security: [RESTRICTED] } });
    for (const resource of [binary('x', clinic.bob), binary('x'), binary('x', deniedDocument), pretender, labelled]) {
      const key = await store(resource);
      for (const headers of [{}, FHIR_JSON]) expect((await ask(token, key, undefined, headers)).status).toBe(404);
    }
    const doctor = await clinic.doctorToken();
    for (const path of ['Binary', 'Binary/_history']) expect((await ask(doctor, path)).status).toBe(400);
  });

  it('serves an attachment by a sealed link: to that grant, for that Binary, while the record still links to it', async () => {
    const [content, other] = [await store(binary('report')), await store(binary('other'))];
    const holder = await store(document(clinic.ann, content));
    const reader = await clinic.tokenFor(clinic.ann, 'patient/DocumentReference.rs');
    const link = linkIn(await ask(reader, holder));
    expect((await ask(reader, link)).text).toBe('report');
    expect((await ask(token, link)).status).toBe(403);
    expect((await ask(reader, link.replace(content, other))).status).toBe(403);
    await store(document(clinic.ann, other, { id: idOf(holder) }));
    expect((await ask(reader, link)).status).toBe(404);
  });

  it('stores a record that is sent back with its sealed link as it was', async () => {
    const content = await store(binary('report'));
    const holder = await store(document(clinic.ann, content));
    const { body } = await ask(token, holder);
    expect((await ask(token, `PUT ${holder}`, { ...body, description: 'Read' })).status).toBe(200);
    expect((await direct(holder)).content[0].attachment.url).toBe(content);
  });

  it('does not let a write link to a Binary that its author cannot read', async () => {
    const foreign = await store(binary('secret', clinic.bob));
    const inExtension = { extension: [{ url: 'http://x.example', valueAttachment: { url: foreign } }] };
    const spellings = [
      foreign,
      ` ${foreign}`,
      `${foreign}/_history/1`,
      `${clinic.gateway.fhirBase}/${foreign}?_sealed=x`,
      `${clinic.tap.url}/${foreign}`,
    ];
    for (const body of [
      ...spellings.map((url) => document(clinic.ann, url)),
      document(clinic.ann, 'http://x.example', inExtension),
    ]) {
      expect([body, (await ask(token, 'POST DocumentReference', body)).status]).toEqual([body, 403]);
    }
    expect(clinic.tap.writes()).toEqual([]);
  });

  it('takes a raw upload, which its author can then attach with no scope to read it', async () => {
    const author = await clinic.tokenFor(clinic.ann, 'patient/Binary.c patient/Patient.r patient/DocumentReference.cr');
    const bytes = randomBytes(200_001);
    const upload = (context?: string) =>
      ask(author, 'POST Binary', bytes, {
        'content-type': 'image/png',
        ...(context && { 'x-security-context': context }),
      });
    expect([(await upload(clinic.bob)).status, (await upload()).says]).toEqual([
      403,
      expect.stringMatching(/securityContext.*X-Security-Context/),
    ]);
    const location = (await upload(clinic.ann)).headers.get('location')!;
    const link = linkIn(await ask(author, 'POST DocumentReference', document(clinic.ann, location)));
    const download = await clinic.gateway.fhir(author, link);
    expect(download.headers.get('content-type')).toBe('image/png');
    expect(Buffer.from(await download.arrayBuffer()).equals(bytes)).toBe(true);
  });

  it('replaces and deletes only its own', async () => {
    const [own, foreign] = [await store(binary('a', clinic.ann)), await store(binary('b', clinic.bob))];
    const replace = (key: string, context: string) => ask(token, `PUT ${key}`, binary('c', context, { id: idOf(key) }));
    expect([(await replace(foreign, clinic.ann)).status, (await replace(own, clinic.bob)).status]).toEqual([403, 403]);
    expect((await ask(token, `DELETE ${foreign}`)).status).toBe(403);
    expect([(await replace(own, clinic.ann)).status, (await ask(token, `DELETE ${own}`)).status]).toEqual([200, 204]);
  });

  it('shields a Binary from writes when its context is denied', async () => {
    const denied = await store(document(clinic.ann, 'http://x.example', { meta: { security: [RESTRICTED] } }));
    const [shielded, open] = [await store(binary('a', denied)), await store(binary('a', clinic.ann))];
    const doctor = await clinic.doctorToken();
    expect((await ask(doctor, `PUT ${shielded}`, binary('b', undefined, { id: idOf(shielded) }))).status).toBe(403);
    expect([(await ask(doctor, `DELETE ${shielded}`)).status, (await ask(doctor, `DELETE ${open}`)).status]).toEqual([
      403, 204,
    ]);
  });

  it('resolves an attachment’s link to a Binary that the same transaction puts', async () => {
    const [key, fullUrl] = [`Binary/b${crypto.randomUUID()}`, `urn:uuid:${crypto.randomUUID()}`];
    const entry = [
      { fullUrl, resource: binary('put', clinic.ann, { id: idOf(key) }), request: { method: 'PUT', url: key } },
      { resource: document(clinic.ann, fullUrl), request: { method: 'POST', url: 'DocumentReference' } },
    ];
    const { body } = await ask(token, 'POST /', { resourceType: 'Bundle', type: 'transaction', entry });
    expect((await direct(body.entry[1].response.location)).content[0].attachment.url).toBe(key);
  });

  it('stores a document and its content in one transaction', async () => {
    const [content, holder] = [`urn:uuid:${crypto.randomUUID()}`, `urn:uuid:${crypto.randomUUID()}`];
    const entry = [
      { fullUrl: content, resource: binary('both', holder), request: { method: 'POST', url: 'Binary' } },
      {
        fullUrl: holder,
        resource: document(clinic.ann, content),
        request: { method: 'POST', url: 'DocumentReference' },
      },
    ];
    const { body } = await ask(token, 'POST /', { resourceType: 'Bundle', type: 'transaction', entry });
    expect((await ask(token, linkIn(await ask(token, body.entry[1].response.location)))).text).toBe('both');
  });

  it('passes content on before the upstream has sent all of it', async () => {
    const own = await store(binary('x', clinic.ann));
    let finish = () => {};
    clinic.tap.intercept = ({ url }, response) => {
      if (url !== `/${own}`) return false;
      response.writeHead(200, { 'content-type': 'text/plain' }).write('first');
      finish = () => void response.end('last');
    };
    const reader = (await clinic.gateway.fhir(token, own)).body!.getReader();
    expect(Buffer.from((await reader.read()).value!).toString()).toBe('first');
    finish();
    expect(Buffer.from((await reader.read()).value!).toString()).toBe('last');
  });
});
