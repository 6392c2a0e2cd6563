/** Names the folder that the workers of one test run share. The global setup makes it and removes it. */
export const RUN_DIRECTORY_VARIABLE = 'SMART_GATEWAY_TEST_RUN';

export function runDirectory(): string {
  const directory = process.env[RUN_DIRECTORY_VARIABLE];
  if (!directory) throw new Error('This helper works only inside a vitest run that uses vitest.config.ts.');
  return directory;
}
