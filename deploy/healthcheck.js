// The image's health check: exits 0 when the gateway in this container is alive, whether it serves HTTP or HTTPS.
import http from 'node:http';
import https from 'node:https';

const port = process.env.SMART_GATEWAY_LISTEN_PORT;
// The certificate is for the public name, and nothing is sent or trusted here.
const options = { host: '127.0.0.1', port, path: '/healthz', rejectUnauthorized: false };

function isAlive(protocol) {
  return new Promise((resolve) => {
    protocol
      .get({ ...options, signal: AbortSignal.timeout(4000) }, ({ statusCode }) => resolve(statusCode === 200))
      .on('error', () => resolve(false));
  });
}

process.exit((await isAlive(http)) || (await isAlive(https)) ? 0 : 1);
