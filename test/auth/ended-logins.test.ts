import { describe, expect, it } from 'vitest';
import { runCli } from '../support/cli.ts';
import { appClient } from '../support/gateway.ts';
import { after, useClinic, USERS } from './clinic.ts';
import { AMY_IN_CLINIC, authorize, postAsEhr } from './oauth.ts';
import { standalone, Visitor } from './visitor.ts';

const config = { users: USERS, clients: [appClient('app'), appClient('asker', { consent: 'ask' })] };
const clinic = useClinic({ config });
const ASKING = { client_id: 'asker', scope: 'user/Patient.rs' };
const OVER = { status: 400, text: expect.stringContaining('start again') };

const handleFor = (id: string, client = 'app', gateway = clinic as Parameters<typeof authorize>[0]) =>
  gateway.saveLaunch({ ...AMY_IN_CLINIC, client, user: { id, fhirUser: 'Practitioner/grey' } });
const consentPageFor = async (id: string) =>
  new Visitor(clinic).start({ ...ASKING, launch: await handleFor(id, 'asker') });

describe("an EHR's logout", () => {
  it("voids that user's unused handles and open consent pages, and nobody else's", async () => {
    const [handle, page] = [await handleFor('leaver'), await consentPageFor('leaver')];
    const [otherHandle, otherPage] = [await handleFor('stayer'), await consentPageFor('stayer')];
    await postAsEhr(clinic, '/logouts', { user: 'leaver' });
    expect((await authorize(clinic, { launch: handle })).query.error).toBe('invalid_request');
    expect((await page.allow()).page).toMatchObject(OVER);
    expect((await authorize(clinic, { launch: otherHandle })).query).toHaveProperty('code');
    expect((await otherPage.allow()).left).toHaveProperty('code');
  });

  it('tells the launches before it from those after it, even within one millisecond', () =>
    after(0, async () => {
      for (let round = 0; round < 2; round++) {
        const before = await handleFor('quick');
        await postAsEhr(clinic, '/logouts', { user: 'quick' });
        const since = await handleFor('quick');
        expect((await authorize(clinic, { launch: before })).query.error).toBe('invalid_request');
        expect((await authorize(clinic, { launch: since })).query).toHaveProperty('code');
      }
    }));
});

it("revoke --user voids a user's handles, open pages and sessions, though they hold no grant", async () => {
  const [handle, page] = [await handleFor('hunt'), await standalone(clinic, 'hunt', ASKING)];
  const session = await (await new Visitor(clinic).open(`${clinic.url}/apps`)).logIn('hunt');
  expect(session.title).toBe('Connected apps');
  expect((await runCli(['revoke', '--config', clinic.configFile, '--user', 'hunt'])).code).toBe(0);
  expect((await authorize(clinic, { launch: handle })).query.error).toBe('invalid_request');
  expect((await page.allow()).page).toMatchObject(OVER);
  expect((await session.open(`${clinic.url}/apps`)).title).toBe('Log in');
  expect((await session.logIn('hunt')).title).toBe('Connected apps');
});

it('what a removed user or EHR left open is void, even when the id is given to another', async () => {
  const gateway = await clinic.another({ config });
  const [removed, kept] = [await standalone(gateway, 'amy', ASKING), await standalone(gateway, 'rosa', ASKING)];
  const handle = await handleFor('someone', 'app', gateway);
  for (const changes of [
    { users: USERS.slice(1), ehrs: [] },
    { users: [{ ...USERS[2], id: 'amy' }, ...USERS.slice(1)] },
  ]) {
    gateway.writeConfig(changes);
    await gateway.reload();
  }
  expect((await removed.allow()).page).toMatchObject(OVER);
  expect((await authorize(gateway, { launch: handle })).query.error).toBe('invalid_request');
  for (const visitor of [kept, await standalone(gateway, 'amy', ASKING)])
    expect((await visitor.allow()).left).toHaveProperty('code');
});
