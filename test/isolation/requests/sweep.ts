import type { App } from '../app.ts';
import { addAt, keyOf, spell, type Resource } from '../model/definitions.ts';
import { to } from '../model/records.ts';
import { search } from './searches.ts';

const ENTRIES_PER_BATCH = 50;

/*
 * Chance would take long to reach every element of every type, and one wrong row of a table is enough for a leak.
 * These go through all of them, under a grant for one patient.
 */

/** Reads each record that names the patient beside its owner. */
export async function readEveryCrossedRecord(app: App): Promise<void> {
  const { definitions, ledger } = app.world;
  const patient = app.oracle.grant.patient!;
  const crossed = definitions.ownedTypes
    .flatMap((type) => ledger.live(type))
    .filter(
      (each) => JSON.stringify(each).includes(`"Patient/${patient}"`) && definitions.ownersOf(each).join() !== patient,
    );
  const statuses = await inBatches(
    app,
    crossed.map((each) => ({ request: { method: 'GET', url: keyOf(each) } })),
  );
  for (const [at, record] of crossed.entries()) {
    const due = app.oracle.mayRead(record) ? 200 : 404;
    app.check(
      statuses[at] === due,
      'answer',
      `${JSON.stringify({ ...record, text: undefined })} gets ${statuses[at]}, not ${due}.`,
    );
  }
}

export async function searchEveryType(app: App): Promise<void> {
  for (const type of app.world.definitions.ownedTypes) await search(app, { types: [type] });
}

/** In each type: a record of the patient, one of a stranger, and both with the other in each member element. */
export async function createInEveryType(app: App, stranger: string): Promise<void> {
  const { definitions, records } = app.world;
  const patient = app.oracle.grant.patient!;
  const attempts = definitions.ownedTypes.flatMap((type): Resource[] => {
    const paths = new Map(definitions.members(type).flatMap((link) => link.paths.map((path) => [spell(path), path])));
    const crossed = (owner: string, member: string) =>
      [...paths.values()].map((path) => {
        const record = records.make(type, owner);
        addAt(record, path, to(`Patient/${member}`));
        return record;
      });
    return [
      records.make(type, patient),
      records.make(type, stranger),
      ...crossed(patient, stranger),
      ...crossed(stranger, patient),
    ];
  });
  const entries = attempts.map((each) => ({
    resource: { ...each, id: undefined },
    request: { method: 'POST', url: each.resourceType },
  }));
  const statuses = await inBatches(app, entries);
  for (const [at, record] of attempts.entries()) {
    const due = app.oracle.may('create', record) ? 201 : 403;
    app.check(
      statuses[at] === due,
      'answer',
      `Creating ${JSON.stringify({ ...record, text: undefined })} gets ${statuses[at]}, not ${due}.`,
    );
  }
}

async function inBatches(app: App, entries: object[]): Promise<number[]> {
  const statuses: number[] = [];
  for (let from = 0; from < entries.length; from += ENTRIES_PER_BATCH) {
    const entry = entries.slice(from, from + ENTRIES_PER_BATCH);
    const { json } = await app.send({
      method: 'POST',
      url: '',
      body: { resourceType: 'Bundle', type: 'batch', entry },
    });
    statuses.push(...entry.map((_, at) => parseInt(json.entry?.[at]?.response.status)));
  }
  return statuses;
}
