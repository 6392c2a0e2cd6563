// How cost grows with the size of a Bundle, of the policy and of the store.
import { launchMany } from '../oauth.ts';
import { generatePolicy } from '../policy.ts';
import { readPath, searchPath, transactionOfCreates } from '../records.ts';
import { ratio, whole } from '../report.ts';
import type { Report, Scenario } from '../report.ts';
import type { Rig } from '../rig.ts';
import { callsOf, compete, prepare } from '../rounds.ts';
import type { Call } from '../rounds.ts';

async function tenTimes(rig: Rig, kind: string, shape: (patient: string, size: number) => Call & { body?: string }) {
  const server = await rig.gateway();
  const [session] = await launchMany(server.origin, 1);
  const contender = (entries: number) => {
    const { path, body } = shape(session!.patient, entries);
    return { name: `${entries} entries`, server, calls: [{ path, token: session!.access_token }], body, entries };
  };
  const figures = await compete(rig, [contender(500), contender(50)], { connections: 1 });
  return { figures, results: [ratio(`A ${kind} of 500 entries`, 'p50', ...figures, 11)] };
}

export const page: Scenario = (rig) => tenTimes(rig, 'page', (patient, size) => ({ path: searchPath(patient, size) }));

export const transaction: Scenario = (rig) =>
  tenTimes(rig, 'transaction', (patient, size) => ({
    path: '/fhir',
    body: JSON.stringify(transactionOfCreates(patient, size)),
  }));

export const rules: Scenario = async (rig) => {
  async function start(size: number) {
    const { yaml, summary } = generatePolicy(size);
    const server = await rig.gateway({ name: `${size}-rules`, policy: yaml });
    return { size, server, summary, sessions: await launchMany(server.origin) };
  }
  const [many, few] = [await start(1000), await start(10)];

  const report: Required<Report> = { results: [], figures: [], notes: [`${many.summary} ${few.summary}`] };
  for (const [work, pathFor, entries] of [
    ['Read', readPath],
    ['Search', searchPath, 50],
  ] as const) {
    const contender = ({ size, server, sessions }: typeof many) => ({
      name: `${whole(size)} rules (${work.toLowerCase()})`,
      server,
      calls: callsOf(sessions, pathFor),
      entries,
    });
    const figures = await compete(rig, [contender(many), contender(few)]);
    report.results.push(ratio(`${work} under 1,000 rules`, 'cpuPerRequest', ...figures, 1.2));
    report.figures.push(...figures);
  }
  return report;
};

export const grants: Scenario = async (rig) => {
  const { liveGrants } = rig.sizes;
  const [full, small] = [await rig.gateway({ name: 'many-grants' }), await rig.gateway({ name: 'few-grants' })];
  const all = callsOf(await launchMany(full.origin, liveGrants), readPath);
  const few = callsOf(await launchMany(small.origin), readPath);
  const count = whole(liveGrants);
  const onlyFew = { name: '100 grants', server: small, calls: few };
  const allInUse = { name: `${count} grants, all in use`, server: full, calls: all };

  // Each grant has been used, as live grants have, so the gateway's caches are as full as they get.
  const useAll = await prepare(rig, allInUse, 32);
  const seconds = Math.ceil(liveGrants / Math.max(100, (await useAll(2)).perSecond));
  await useAll(seconds);
  // The other gateway gets as long, or it would be measured with colder code.
  const useFew = await prepare(rig, onlyFew, 32);
  await useFew(seconds + 2);

  const figures = await compete(rig, [
    { name: `${count} grants, 100 in use`, server: full, calls: all.slice(0, few.length) },
    onlyFew,
    allInUse,
  ]);
  const [inUse, baseline, spread] = figures;
  const { work, measured } = ratio(
    `Read with load spread over ${count} grants`,
    'cpuPerRequest',
    spread,
    baseline,
    1.2,
  );
  return {
    figures,
    results: [ratio(`Read among ${count} live grants`, 'cpuPerRequest', inUse, baseline, 1.2), { work, measured }],
  };
};
