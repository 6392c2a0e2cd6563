import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { authShape } from '../../src/config/auth-schema.ts';
import { appClient, backendClient } from '../support/launch.ts';

const schema = z.strictObject(authShape);
const client = (changes: object) => ({ clients: [appClient('app', changes)] });
const backend = (changes: object) => ({ clients: [backendClient('feed', changes)] });
const [KEY] = backendClient('feed').jwks.keys;

describe('the settings of the authorization server', () => {
  it('read scopes the same from one string and from a list', () => {
    const scopesOf = (scopes: unknown) => schema.parse(client({ scopes })).clients[0]?.scopes;
    for (const written of [' launch  patient/*.rs\n', ['launch', 'patient/*.rs'], ['launch patient/*.rs']]) {
      expect(scopesOf(written)).toEqual(['launch', 'patient/*.rs']);
    }
  });

  it.each([
    ['clients.1.id', { clients: [appClient('app'), appClient('app')] }],
    ['clients.0.type', client({ type: 'confidential' })],
    ['clients.0.secret', client({ secret: 's' })],
    ['clients.0.jwksUrl', client({ type: 'confidential', secret: 's', jwksUrl: 'https://app.example/keys' })],
    ['clients.0.redirectUris', client({ redirectUris: [] })],
    ['clients.0.redirectUris.0', client({ redirectUris: ['/callback'] })],
    ['clients.0.redirectUris.0', client({ redirectUris: ['https://*.example/'] })],
    ['clients.0.redirectUris.0', client({ redirectUris: ['https://app.example/#back'] })],
    ['clients.0.redirectUris.0', client({ redirectUris: ['javascript://x'] })],
    ['clients.0.scopes.1', client({ scopes: ['launch', 'patient/*.sr'] })],
    ['clients.0.scopes', client({ scopes: 'system/*.rs' })],
    ['clients.0.secret', backend({ secret: 's', jwks: undefined })],
    ['clients.0.scopes', backend({ scopes: 'user/*.rs' })],
    ['clients.0.jwks.keys.0.d', backend({ jwks: { keys: [{ ...KEY, d: 'private' }] } })],
    ['clients.0.jwks.keys.0', backend({ jwks: { keys: [{ kty: 'RSA', kid: 'k' }] } })],
    ['ehrs.0.origins.0', { ehrs: [{ id: 'main', secret: 's', origins: ["https://ehr.example; script-src 'self'"] }] }],
    ['users.0.passwordHash', { users: [{ id: 'amy', passwordHash: 'a plain password' }] }],
    [
      'login.providers.0.issuer',
      { login: { providers: [{ id: 'staff', issuer: 'http://login.example', clientId: 'g' }] } },
    ],
    ['branding.color', { branding: { color: 'red}body{display:none' } }],
  ])('name %s as the one fault in case %#', (path, settings) => {
    expect(schema.safeParse(settings).error?.issues.map((issue) => issue.path.join('.'))).toEqual([path]);
  });
});
