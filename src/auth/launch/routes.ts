import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import type { EhrSettings } from '../../config/auth-schema.ts';
import type { JsonObject } from '../../fhir/json.ts';
import { causeOf, describe } from '../audit-event.ts';
import { breakGlass } from '../authorize/break-glass.ts';
import { basicCredentials, withQuery } from '../http/form.ts';
import { OAuthError, sendOAuthError, toOAuthError } from '../http/oauth-error.ts';
import { sourceOf } from '../identity.ts';
import { logOut } from '../login/logout.ts';
import { authenticated } from '../login/not-before.ts';
import { PATHS } from '../paths.ts';
import { sameSecret } from '../secrets.ts';
import type { AuthContext } from '../services.ts';
import { type Launch, saveLaunch } from './handles.ts';
import { fieldError, type LaunchBody, launchSchema, logoutSchema, readJson } from './launch-body.ts';

async function authenticateEhr(
  { registry, audit }: AuthContext,
  request: FastifyRequest,
  reply: FastifyReply,
  event: 'launch' | 'logout',
): Promise<EhrSettings> {
  const { id = '', secret = '' } = basicCredentials(request) ?? {};
  const ehr = registry.ehr(id);
  if (sameSecret(ehr?.secret ?? '', secret) && ehr) return ehr;
  await audit.record({ ...causeOf(request), event, verdict: 'deny', reason: 'bad-ehr-credentials' });
  reply.header('www-authenticate', 'Basic realm="smart-gateway"');
  throw new OAuthError('invalid_client', 'Send the id and secret of an entry in ehrs by HTTP Basic.');
}

/** The optional field whose absence is the usual reason why policy finds no patient for a user. */
function omission({ fhirUser, patients }: LaunchBody['user']): string {
  if (fhirUser === undefined) return ', and the launch has no user.fhirUser';
  return /^(RelatedPerson|Person)\//.test(fhirUser) && patients.length === 0
    ? ', and the launch has no user.patients'
    : '';
}

async function createLaunch(
  context: AuthContext,
  request: FastifyRequest,
  ehr: EhrSettings,
  body: LaunchBody,
): Promise<JsonObject> {
  const { registry, directory, audit } = context;
  const {
    client: clientId,
    user: { name, ...user },
    breakGlass: emergency,
    ...launchContext
  } = body;
  const { patient } = launchContext;
  const client = registry.client(clientId);
  if (!client) throw fieldError('client', 'is not a registered client');
  if (client.type === 'backend') throw fieldError('client', 'is a backend client, which cannot be launched');

  const launch: Launch = {
    ehr: ehr.id,
    clientId,
    identity: await authenticated(context.store, { ...sourceOf('ehr', ehr), user, name }),
    context: launchContext,
  };
  const who = { clientId, user };
  const record = (verdict: 'allow' | 'deny', reason?: string): Promise<void> =>
    audit.record({ ...describe(launch), ...causeOf(request), event: 'launch', verdict, reason });

  if (emergency) {
    if (patient === undefined) throw fieldError('patient', 'is required with breakGlass');
    launch.breakGlass = breakGlass(directory, who, patient, emergency.reason);
    if (!launch.breakGlass) {
      await record('deny', 'break-glass-not-offered');
      throw fieldError('breakGlass', 'policy does not offer it to this user', 'access_denied', 403);
    }
  }
  if (patient !== undefined && !(await directory.reaches(who, patient, { breakGlass: emergency !== undefined }))) {
    await record('deny', 'patient-out-of-reach');
    throw fieldError(
      'patient',
      `policy does not let this user reach this patient${omission(user)}`,
      'access_denied',
      403,
    );
  }

  const expiresIn = registry.settings.lifetimes.launch;
  const handle = await saveLaunch(context.store, launch, expiresIn);
  await record('allow');
  return {
    launch: handle,
    url: client.launchUrl && withQuery(client.launchUrl, { iss: context.fhirBase, launch: handle }),
    expiresIn,
  };
}

/** The endpoints that an EHR's server calls. They take a secret, so no browser is let in by CORS. */
export function ehrRoutes(app: FastifyInstance, context: AuthContext): void {
  const schema = launchSchema(context.dialect.model, context.fhirBase);
  app.setErrorHandler((thrown, request, reply) => sendOAuthError(toOAuthError(thrown, request, context.log), reply));

  app.post(PATHS.launches, async (request, reply) => {
    const ehr = await authenticateEhr(context, request, reply, 'launch');
    const created = await createLaunch(context, request, ehr, await readJson(request, schema, context.limits));
    return reply.code(201).header('cache-control', 'no-store').send(created);
  });

  app.post(PATHS.logouts, async (request, reply) => {
    const ehr = await authenticateEhr(context, request, reply, 'logout');
    const { user: id } = await readJson(request, logoutSchema, context.limits);
    return { revoked: await logOut(context, { ...sourceOf('ehr', ehr), user: { id } }, causeOf(request)) };
  });

  for (const path of [PATHS.launches, PATHS.logouts]) {
    app.get(path, (_request, reply) => {
      reply.header('allow', 'POST');
      throw new OAuthError('invalid_request', 'This endpoint takes JSON by POST.', { status: 405 });
    });
  }
}
