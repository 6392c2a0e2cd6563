/** Names the folder that the workers of one test run share. The global setup makes it and removes it. */
export const RUN_DIRECTORY_VARIABLE = 'SMART_GATEWAY_TEST_RUN';
/** Names the process that outlives every worker of the run. */
export const RUN_OWNER_VARIABLE = 'SMART_GATEWAY_TEST_OWNER';

export function runDirectory(): string {
  return setByGlobalSetup(RUN_DIRECTORY_VARIABLE);
}

export function runOwner(): number {
  return Number(setByGlobalSetup(RUN_OWNER_VARIABLE));
}

function setByGlobalSetup(variable: string): string {
  const value = process.env[variable];
  if (!value) throw new Error('This helper works only inside a vitest run that uses vitest.config.ts.');
  return value;
}
