import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import Provider from 'oidc-provider';

const ACCOUNTS: Record<string, object> = {
  grey: { name: 'Meredith Grey', staff_id: 'grey', realm_access: { roles: ['doctor'] } },
  parent: { staff_id: 'RelatedPerson/rosa', 'https://claims.example/children': ['Patient/ben', 'cleo'] },
  foreign: { staff_id: 'https://elsewhere.example/Practitioner/grey' },
  nested: { staff_id: { reference: 'Practitioner/grey' } },
  twice: { staff_id: ['grey', 'hunt'] },
  rounded: { staff_id: 2 ** 53 },
  keyed: { staff_id: 'grey', realm_access: { roles: { student: true } } },
  packed: { staff_id: 'grey', realm_access: '{"roles":["student"]}' },
  scim: { staff_id: 'grey', realm_access: { roles: [{ value: 'student' }] } },
  badchild: { staff_id: 'grey', 'https://claims.example/children': [{ id: 'Practitioner/grey' }] },
  wrapped: { staff_id: 'grey', 'https://claims.example/children': [{ id: 'ben' }] },
  sparse: { name: { given: 'Meredith' }, staff_id: ['grey', 'grey'], realm_access: { roles: null } },
  unmapped: { name: 'Not Mapped' },
};

/** A real OpenID provider on another site, with its own sessions. Any known account logs in by name alone. */
export async function startOutsideProvider(redirectUri: string) {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const issuer = `http://localhost:${(server.address() as AddressInfo).port}`;
  const client = { client_id: 'gateway', client_secret: 'a secret+with odd%characters', redirect_uris: [redirectUri] };
  const provider = new Provider(issuer, {
    clients: [client],
    jwks: { keys: [generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' })] },
    cookies: { keys: ['a key for the cookies of the test provider'] },
    claims: { profile: ['name', 'staff_id', 'realm_access', 'https://claims.example/children'] },
    features: { devInteractions: { enabled: false } },
    ttl: { AccessToken: 600, Grant: 600, IdToken: 600, Interaction: 600, Session: 600 },
    pkce: { required: () => true },
    findAccount: (_ctx, sub) => ({ accountId: sub, claims: () => ({ sub, ...ACCOUNTS[sub] }) }),
    async loadExistingGrant(ctx) {
      const grant = new provider.Grant({ clientId: client.client_id, accountId: ctx.oidc.session!.accountId });
      grant.addOIDCScope('openid profile');
      await grant.save();
      return grant;
    },
  });
  const handle = provider.callback();
  server.on('request', async (req, res) => {
    if (!req.url?.startsWith('/interaction/')) return handle(req, res);
    if (req.method === 'GET') {
      return res
        .setHeader('content-type', 'text/html')
        .end('<form method="post"><input name="account" aria-label="Account"><button>Sign in</button></form>');
    }
    const accountId = new URLSearchParams(await text(req)).get('account') ?? '';
    return provider.interactionFinished(
      req,
      res,
      accountId in ACCOUNTS ? { login: { accountId } } : { error: 'access_denied' },
    );
  });

  return {
    settings: {
      id: 'staff',
      name: 'Staff login',
      issuer,
      clientId: client.client_id,
      clientSecret: client.client_secret,
      claims: { fhirUser: 'staff_id', roles: 'realm_access.roles', patients: 'https://claims.example/children' },
      fhirUserType: 'Practitioner',
    },
    close() {
      server.closeAllConnections();
      server.close();
    },
  };
}
