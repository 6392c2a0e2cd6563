import { expect, it, onTestFinished } from 'vitest';
import { freePort } from '../support/ports.ts';
import { after, useClinic } from './clinic.ts';
import { encode } from './oauth.ts';
import { startOutsideProvider } from './outside-provider.ts';
import { Visitor } from './visitor.ts';

const clinic = useClinic();

it("a provider's earlier session logs nobody in, however its URL is edited, unless reuseSession is set", async () => {
  const port = await freePort();
  const outside = await startOutsideProvider(`http://127.0.0.1:${port}/login/callback`);
  onTestFinished(() => outside.close());
  const providers = [outside.settings, { ...outside.settings, id: 'personal', reuseSession: true }];
  const gateway = await clinic.another({ config: { listen: { port }, login: { providers } } });
  const visitor = new Visitor(gateway);

  async function logIn(provider: string, edit?: (query: URLSearchParams) => void) {
    await (await visitor.start({ scope: 'user/*.rs' })).submit({ provider });
    const url = new URL(visitor.page.headers.get('location')!);
    edit?.(url.searchParams);
    await visitor.open(url.href);
    for (let step = 0; step < 5; step++) {
      const next = new URL(visitor.page.headers.get('location') ?? gateway.url, url);
      if (next.origin !== url.origin) break;
      const signIn = next.pathname.startsWith('/interaction/');
      await visitor.open(next.href, signIn ? { method: 'POST', body: encode({ account: 'grey' }) } : {});
    }
    return visitor;
  }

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
