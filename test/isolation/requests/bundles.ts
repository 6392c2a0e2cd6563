import { randomUUID } from 'node:crypto';
import type { App, Reply, Scenario } from '../app.ts';
import { keyOf } from '../model/definitions.ts';
import { to } from '../model/records.ts';
import { other } from '../model/world.ts';
import { conditionFor, creation, deletion, isOrdinary, jsonPatch, update, type Write } from './writes.ts';

interface Part {
  entry: { request: { method: string; url: string; ifNoneExist?: string }; resource?: object; fullUrl?: string };
  /** The gateway has no reason to refuse it. */
  ordinary: boolean;
}

function partOf(app: App, write: Write): Part {
  const { method, url, body } = write;
  const { records } = app.world;
  const patch = {
    resourceType: 'Binary',
    contentType: 'application/json-patch+json',
    [records.names.data]: btoa(JSON.stringify(body ?? '')),
  };
  const ordinary = method !== 'DELETE' && isOrdinary(app, write) && !app.oracle.hidesSome(url.split('/')[0]!);
  return { entry: { request: { method, url }, resource: method === 'PATCH' ? patch : (body as object) }, ordinary };
}

function randomPart(app: App): Part {
  const get = (url: string, ordinary = false): Part => ({ entry: { request: { method: 'GET', url } }, ordinary });
  const tag = encodeURIComponent(app.world.records.tag);
  return app.random.pick<() => Part>([
    (record = app.pickRecord('read')) =>
      get(keyOf(record), record.resourceType !== 'Bundle' && app.oracle.may('read', record)),
    () => get(`${app.pickType()}?_tag=${tag}&_count=10`),
    () => get(`Observation?patient=${app.pickPatient()}&_count=10&_include=Observation:performer`),
    () => partOf(app, creation(app)),
    () => partOf(app, creation(app)),
    () => partOf(app, update(app)),
    () => partOf(app, jsonPatch(app)),
    () => partOf(app, deletion(app)),
    (existing = app.pickRecord('search', 'Observation')) => {
      const { entry } = partOf(app, creation(app, 'Observation'));
      return {
        entry: { ...entry, request: { ...entry.request, ifNoneExist: conditionFor(app, existing) } },
        ordinary: false,
      };
    },
  ])();
}

/** No two of them are about the same resource. */
function randomParts(app: App): Part[] {
  const parts = Array.from({ length: 1 + app.random.below(4) }, () => randomPart(app));
  return [...new Map(parts.map((part) => [part.entry.request.url, part])).values()];
}

function send(app: App, type: string, entry: object[]): Promise<Reply> {
  return app.send({ method: 'POST', url: '', body: { resourceType: 'Bundle', type, entry } });
}

export const bundleScenarios: Record<string, Scenario> = {
  async batch(app) {
    const parts = randomParts(app);
    const { ok, json, changes } = await send(
      app,
      'batch',
      parts.map(({ entry }) => entry),
    );
    app.check(ok && json.entry?.length === parts.length, 'answer', 'A batch has to answer each entry by itself.');
    for (const [at, { ordinary }] of ok ? parts.entries() : []) {
      const response = json.entry?.[at]?.response;
      app.check(
        !ordinary || /^2/.test(response?.status),
        'answer',
        `Entry ${at} is within the grant, but gets ${JSON.stringify(response)}.`,
      );
    }
    return changes.length > 0;
  },

  async transaction(app) {
    const parts = randomParts(app);
    const { ok, changes } = await send(
      app,
      'transaction',
      parts.map(({ entry }) => entry),
    );
    app.check(ok || !parts.every(({ ordinary }) => ordinary), 'answer', 'Every entry is within the grant.');
    return changes.length > 0;
  },

  async 'transaction with links'(app) {
    const { records } = app.world;
    const patient = app.pickPatient();
    const post = (resource: any, fullUrl?: string) => ({
      fullUrl,
      resource: { ...resource, id: undefined },
      request: { method: 'POST', url: resource.resourceType },
    });
    const uuid = `urn:uuid:${randomUUID()}`;
    if (app.random.chance(65)) {
      const observation = records.make('Observation', patient, { [records.names.encounter]: to(uuid) });
      const { changes } = await send(app, 'transaction', [
        post(observation),
        post(records.make('Encounter', patient), uuid),
      ]);
      const [visit, result] = ['Encounter', 'Observation'].map((type) =>
        changes.find(({ key }) => key.startsWith(type)),
      );
      app.check(
        result?.after?.[records.names.encounter]?.reference === visit?.key,
        'answer',
        'The link is not resolved.',
      );
      return changes.length === 2;
    }
    // HAPI redirects references to whatever the entry with that fullUrl turns out to be.
    const alias = app.random.pick([uuid, `Patient/${patient}`, `${app.stage.fhirBase}/Patient/${patient}`]);
    const stranger = other(app.world, app.random, patient);
    const existing = post(records.make('Patient'), alias);
    const decoy = app.random.chance(50)
      ? existing
      : { ...existing, request: { ...existing.request, ifNoneExist: `_id=${stranger}` } };
    await send(app, 'transaction', [decoy, post(records.make('Observation', undefined, { subject: to(alias) }))]);
    return false;
  },
};
