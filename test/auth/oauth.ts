import { createHash, randomBytes } from 'node:crypto';
import { expect } from 'vitest';
import { EHR, REDIRECT_URI, type TestGateway } from '../support/gateway.ts';

export type Fields = Record<string, string | string[] | undefined>;

export const AMY_IN_CLINIC = { user: 'Practitioner/grey', patient: 'amy', scope: 'patient/*.rs' };

export const basic = (id: string, secret: string) => ({ authorization: `Basic ${btoa(`${id}:${secret}`)}` });

export function encode(fields: Fields): URLSearchParams {
  return new URLSearchParams(
    Object.entries(fields).flatMap(([name, value]) =>
      [value ?? []].flat().map((one) => [name, one] as [string, string]),
    ),
  );
}

export async function read(answer: Promise<Response>) {
  const response = await answer;
  const text = await response.text();
  const body = /json/.test(response.headers.get('content-type') ?? '') ? JSON.parse(text) : undefined;
  return { status: response.status, headers: response.headers, text, body };
}

export function post(gateway: TestGateway, path: string, fields: Fields, headers: Record<string, string> = {}) {
  return read(fetch(gateway.directUrl + path, { method: 'POST', body: encode(fields), headers, redirect: 'manual' }));
}

export function postAsEhr(gateway: TestGateway, path: string, body: unknown, ehr = EHR) {
  const headers = { ...basic(ehr.id, ehr.secret), 'content-type': 'application/json' };
  return read(
    fetch(gateway.directUrl + path, {
      method: 'POST',
      headers,
      body: typeof body === 'string' ? body : JSON.stringify(body),
    }),
  );
}

/** A good authorization request with these changes, and the form that would exchange its code. */
export function appRequest(gateway: TestGateway, changes: Fields = {}) {
  const verifier = randomBytes(32).toString('base64url');
  const fields: Fields = {
    response_type: 'code',
    client_id: 'app',
    redirect_uri: REDIRECT_URI,
    scope: 'launch patient/*.rs',
    state: 'the state',
    aud: gateway.fhirBase,
    code_challenge: createHash('sha256').update(verifier).digest('base64url'),
    code_challenge_method: 'S256',
    ...changes,
  };
  return {
    fields,
    url: `${gateway.directUrl}/authorize?${encode(fields)}`,
    exchange: (code: string | undefined): Fields => ({
      grant_type: 'authorization_code',
      client_id: fields.client_id,
      redirect_uri: fields.redirect_uri,
      code_verifier: fields.code_challenge && verifier,
      code,
    }),
  };
}

export function queryOf(location: string | null): Record<string, string> {
  return location === null ? {} : Object.fromEntries(new URL(location).searchParams);
}

/** An EHR launch for Amy, as far as the answer of the authorize endpoint. */
export async function authorize(gateway: TestGateway, changes: Fields = {}) {
  const client = typeof changes.client_id === 'string' ? changes.client_id : 'app';
  const launch = 'launch' in changes ? changes.launch : await gateway.saveLaunch({ ...AMY_IN_CLINIC, client });
  const request = appRequest(gateway, { launch, ...changes });
  const answer = await read(fetch(request.url, { redirect: 'manual' }));
  const location = answer.headers.get('location');
  const query = queryOf(location);
  return { ...answer, location, query, form: request.exchange(query.code) };
}

export async function statusOf(
  gateway: TestGateway,
  token: { access_token: string },
  path = 'Patient/amy',
): Promise<number> {
  return (await read(gateway.fhir(token.access_token, path))).status;
}

export const refusal = (status: number, error: string) => ({
  status,
  body: { error, error_description: expect.any(String) },
});
