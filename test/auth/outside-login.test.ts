import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import type { TestGateway } from '../support/gateway.ts';
import { freePort } from '../support/ports.ts';
import { after, useClinic } from './clinic.ts';
import { encode } from './oauth.ts';
import { startOutsideProvider } from './outside-provider.ts';
import { Visitor } from './visitor.ts';

const clinic = useClinic();

async function logInAt(visitor: Visitor, provider: string, account: string, edit?: (query: URLSearchParams) => void) {
  await (await visitor.start({ scope: 'user/*.rs' })).submit({ provider });
  if (!visitor.left) return visitor;
  const url = new URL(visitor.page.headers.get('location')!);
  edit?.(url.searchParams);
  await visitor.open(url.href);
  for (let step = 0; step < 5; step++) {
    const next = new URL(visitor.page.headers.get('location') ?? visitor.gateway.url, url);
    if (next.origin !== url.origin) break;
    const signIn = next.pathname.startsWith('/interaction/');
    await visitor.open(next.href, signIn ? { method: 'POST', body: encode({ account }) } : {});
  }
  return visitor;
}

it("a provider's earlier session logs nobody in, however its URL is edited, unless reuseSession is set", async () => {
  const port = await freePort();
  const outside = await startOutsideProvider(`http://127.0.0.1:${port}/login/callback`);
  onTestFinished(() => outside.close());
  const providers = [outside.settings, { ...outside.settings, id: 'personal', reuseSession: true }];
  const gateway = await clinic.another({ config: { listen: { port }, login: { providers } } });
  const visitor = new Visitor(gateway);
  const logIn = (provider: string, edit?: (query: URLSearchParams) => void) => logInAt(visitor, provider, 'grey', edit);

  expect((await logIn('staff', (query) => expect(query.get('max_age')).toBe('0'))).left).toHaveProperty('code');
  await after(60, async () => {
    for (const [maxAge, cause] of [
      [undefined, /no auth_time.*reuseSession/],
      ['3600', /auth_time from before.*reuseSession/],
    ] as const) {
      await logIn('staff', (query) => {
        for (const name of ['prompt', 'max_age']) query.delete(name);
        if (maxAge) query.set('max_age', maxAge);
      });
      expect(visitor.page.status).toBe(401);
      expect(gateway.logLines()).toContainEqual(expect.objectContaining({ cause: expect.stringMatching(cause) }));
    }
    expect((await logIn('personal')).left).toHaveProperty('code');
    expect((await logIn('staff')).left).toHaveProperty('code');
  });
});

describe('a provider that is set up wrongly', () => {
  let outside: Awaited<ReturnType<typeof startOutsideProvider>>;
  let gateway: TestGateway;
  beforeAll(async () => {
    const port = await freePort();
    outside = await startOutsideProvider(`http://127.0.0.1:${port}/login/callback`);
    const { settings } = outside;
    const providers = [
      settings,
      { ...settings, id: 'inside', claims: { ...settings.claims, patients: 'https://claims.example/children.id' } },
      { ...settings, id: 'secret', clientSecret: 'not the secret' },
      { ...settings, id: 'alias', issuer: settings.issuer.replace('localhost', '127.0.0.1') },
      { ...settings, id: 'path', issuer: `${settings.issuer}/auth` },
      { ...settings, id: 'down', issuer: `http://127.0.0.1:${await freePort()}` },
    ];
    gateway = await clinic.another({ config: { listen: { port }, login: { providers } } });
  });
  afterAll(() => outside.close());

  it.each([
    ['staff', 'nested', /staff_id must hold text/],
    ['staff', 'twice', /staff_id holds several/],
    ['staff', 'rounded', /staff_id must hold text/],
    ['staff', 'keyed', /realm_access.roles must hold text[^;]*$/],
    ['staff', 'scim', /under claims, write realm_access.roles.value$/],
    ['inside', 'badchild', /children.id holds something other than patients/],
    ['staff', 'packed', /realm_access is not an object/],
    ['staff', 'wrapped', /children must hold text/],
    ['staff', 'stranger', /access_denied at its login page/],
    ['secret', 'grey', /invalid_client at http.*token; check clientId and clientSecret/],
    ['path', 'grey', /auth\/.well-known\/openid-configuration answered 404/],
    ['alias', 'grey', /calls itself http:\/\/localhost:\d+, and issuer/],
    ['down', 'grey', /ECONNREFUSED/],
  ])('lets nobody in at %s as %s, and logs why', async (provider, account, cause) => {
    const logged = gateway.logLines().length;
    const visitor = await logInAt(new Visitor(gateway), provider, account);
    expect([visitor.title, visitor.left]).toEqual(['Log in', undefined]);
    expect(gateway.logLines().slice(logged)).toContainEqual(
      expect.objectContaining({ provider, cause: expect.stringMatching(cause) }),
    );
  });

  it('follows a path into a claim whose name is a URL', async () => {
    expect((await logInAt(new Visitor(gateway), 'inside', 'wrapped')).left).toHaveProperty('code');
  });

  it('lets in a user with an odd name, a repeated value or a null claim', async () => {
    expect((await logInAt(new Visitor(gateway), 'staff', 'sparse')).left).toHaveProperty('code');
  });

  it('logs the names of the claims, and not their values, when none gives a fhirUser', async () => {
    expect((await logInAt(new Visitor(gateway), 'staff', 'unmapped')).left).toHaveProperty('code');
    expect(gateway.logLines()).toContainEqual(
      expect.objectContaining({ wanted: 'staff_id', received: expect.arrayContaining(['sub', 'name']) }),
    );
    expect(JSON.stringify(gateway.logLines())).not.toContain('Not Mapped');
  });
});
