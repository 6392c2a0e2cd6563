import { LiveConfig } from '../../src/config/live-config.ts';
import { openGateway } from '../../src/server/gateway.ts';
import { createLog } from '../../src/server/log.ts';
import { jsonLines, writeGatewayFiles, type GatewaySetup } from './gateway-files.ts';
import { smartCalls } from './launch.ts';

export { APP_ORIGIN, appClient, backendClient, EHR, REDIRECT_URI, Refused, type Tokens } from './launch.ts';

export type TestGateway = Awaited<ReturnType<typeof openTestGateway>>;

/** A gateway in this process, on a free port, and ready. Set `GATEWAY_LOG=1` to see its log. */
export async function startTestGateway(setup: GatewaySetup): Promise<TestGateway> {
  const gateway = await openTestGateway(setup);
  await gateway.ready;
  return gateway;
}

/** The same, but only listening: it may still be waiting for its upstream. */
export async function openTestGateway(setup: GatewaySetup) {
  const files = writeGatewayFiles(setup);
  const live = new LiveConfig({ file: files.configFile, env: {} });
  const config = live.load();
  let logged = '';
  const write = (line: string) => {
    logged += line;
    if (process.env.GATEWAY_LOG) process.stderr.write(line);
  };
  const gateway = await openGateway(config, { live, log: createLog(config.log, { write }) });
  const path = new URL(gateway.url).pathname.replace(/\/$/, '');
  /** Where it listens, which differs from `url` when `publicUrl` is set. */
  const directUrl = `${config.tls ? 'https' : 'http'}://127.0.0.1:${gateway.port}${path}`;

  return {
    ...gateway,
    ...files,
    ...smartCalls(directUrl, gateway.url),
    config,
    directUrl,
    /** Parsed. */
    logLines: () => jsonLines(logged),
    /** Needs `metrics: { port: 0 }` in the config. */
    metrics: async () => (await fetch(`http://127.0.0.1:${gateway.metricsPort}/metrics`)).text(),
  };
}
