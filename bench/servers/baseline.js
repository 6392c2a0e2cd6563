// The proxies that the gateway is compared with. Plain JavaScript, so that no loader adds to their cost.
// Usage: baseline.js PORT UPSTREAM_ORIGIN [PUBLIC_JWK]. With no key it is "bare", with one "usual".
import { Agent, createServer } from 'node:http';
import httpProxy from 'http-proxy';

const [port, target, jwk] = process.argv.slice(2);
const proxy = httpProxy.createProxyServer({ target, agent: new Agent({ keepAlive: true }), selfHandleResponse: !!jwk });
proxy.on('error', (_error, _req, res) => res.destroy());

async function usual() {
  const { importJWK, jwtVerify } = await import('jose');
  const key = await importJWK(JSON.parse(jwk), 'RS256');
  proxy.on('proxyRes', (answer, _req, res) => {
    const chunks = [];
    answer.on('data', (chunk) => chunks.push(chunk));
    answer.on('end', () => {
      const body = Buffer.from(JSON.stringify(JSON.parse(Buffer.concat(chunks).toString())));
      res.writeHead(answer.statusCode, { ...answer.headers, 'content-length': body.length }).end(body);
    });
  });
  return async (req, res) => {
    try {
      await jwtVerify(req.headers.authorization.slice('Bearer '.length), key, { algorithms: ['RS256'] });
    } catch {
      return res.writeHead(401).end();
    }
    proxy.web(req, res);
  };
}

createServer(jwk ? await usual() : (req, res) => proxy.web(req, res)).listen(Number(port), '127.0.0.1');
