import { describe, expect, it, onTestFinished } from 'vitest';
import { statusOf, useClinic, VISIT } from '../server/clinic.ts';
import { spawnTestGateway, type GatewayProcess } from '../support/cli.ts';
import { scratchFolder } from '../support/folders.ts';
import { Refused, type Tokens } from '../support/launch.ts';

const KILLS = 20;
const CLIENTS = 8;

/** What clients were told before a kill. A refresh that got no answer leaves its client with the older tokens. */
class Promised {
  readonly live = new Set<{ tokens: Tokens }>();
  readonly revoked: Tokens[] = [];
  readonly usedCodes: Record<string, string>[] = [];
  readonly answeredReads: string[] = [];
  issued = 0;
}

/** Launches, reads, refreshes and revokes until the gateway is gone. */
async function work(gateway: GatewayProcess, promised: Promised, client: number, onStep: () => void): Promise<void> {
  for (let turn = client; ; turn++) {
    const form = await gateway.authorize(await gateway.saveLaunch(VISIT), VISIT);
    const held = { tokens: await gateway.token(form) };
    promised.usedCodes.push(form);
    promised.live.add(held);
    promised.issued++;
    onStep();

    const read = await gateway.fhir(held.tokens, 'Patient/p1');
    promised.answeredReads.push(read.headers.get('x-request-id')!);
    if (read.status !== 200) throw new Refused('A read', read.status, await read.text());
    await read.arrayBuffer();
    onStep();

    if (turn % 3 === 0) {
      promised.live.delete(held);
      await gateway.revoke(held.tokens.refresh_token!);
      promised.revoked.push(held.tokens);
    } else if (turn % 3 === 1) {
      held.tokens = await gateway.refresh(held.tokens);
      promised.issued++;
    }
    onStep();
  }
}

async function expectKept(gateway: GatewayProcess, { live, revoked, usedCodes }: Promised): Promise<void> {
  const invalidGrant = { status: 400, body: expect.stringContaining('invalid_grant') };
  for (const { tokens } of live) {
    expect(await statusOf(gateway.fhir(tokens, 'Patient/p1'))).toBe(200);
    expect(await gateway.refresh(tokens)).toHaveProperty('access_token');
  }
  for (const tokens of revoked) {
    expect(await statusOf(gateway.fhir(tokens, 'Patient/p1'))).toBe(401);
    await expect(gateway.refresh(tokens)).rejects.toMatchObject(invalidGrant);
  }
  // Last, because a replayed code also ends the tokens that it gave.
  for (const form of usedCodes) await expect(gateway.token(form)).rejects.toMatchObject(invalidGrant);
}

describe('a gateway killed under load', () => {
  const clinic = useClinic();

  it(
    `loses no token or audit record, and revives no code or token, in ${KILLS} kills`,
    { timeout: 900_000 },
    async () => {
      // Codes outlast the test, so that a refusal shows that the code was spent, not that it expired.
      const config = { publicUrl: 'https://gateway.example', lifetimes: { code: 3600 } };
      const setup = { upstream: clinic.url, dir: scratchFolder(), config };
      let gateway = await spawnTestGateway(setup);
      onTestFinished(async () => void (await gateway.stop('SIGKILL')));
      const totals = { live: 0, revoked: 0 };

      for (let round = 0; round < KILLS; round++) {
        const promised = new Promised();
        const auditedBefore = gateway.auditRecords().length;
        let stepsLeft = 30 + ((round * 7) % 23);
        const onStep = () => void (--stepsLeft === 0 && gateway.child.kill('SIGKILL'));
        const clients = Array.from({ length: CLIENTS }, (_, client) =>
          work(gateway, promised, client, onStep).catch((error) => {
            if (error instanceof Refused || stepsLeft > 0) throw error;
          }),
        );
        await Promise.all(clients);
        expect((await gateway.exited).code).toBeNull();

        gateway = await spawnTestGateway(setup);
        const records = gateway.auditRecords().slice(auditedBefore);
        const count = (...events: string[]) => records.filter(({ event }) => events.includes(event)).length;
        expect(records.map(({ requestId }) => requestId)).toEqual(expect.arrayContaining(promised.answeredReads));
        expect(count('grant', 'refresh')).toBeGreaterThanOrEqual(promised.issued);
        expect(count('revocation')).toBeGreaterThanOrEqual(promised.revoked.length);
        await expectKept(gateway, promised);
        totals.live += promised.live.size;
        totals.revoked += promised.revoked.length;
      }
      expect(Math.min(totals.live, totals.revoked)).toBeGreaterThan(KILLS);
    },
  );
});
