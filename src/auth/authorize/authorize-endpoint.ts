import type { FastifyReply, FastifyRequest } from 'fastify';
import { causeOf } from '../audit-event.ts';
import { formOf, queryOf, required, single } from '../http/form.ts';
import { auditUnavailable, OAuthError, toOAuthError } from '../http/oauth-error.ts';
import { findLaunch, spendLaunch } from '../launch/handles.ts';
import { loginStands } from '../login/not-before.ts';
import { PATHS } from '../paths.ts';
import type { Client } from '../registry.ts';
import { allowedScopes, isResourceScope, requestedScopes } from '../scopes.ts';
import type { AuthContext } from '../services.ts';
import { type AppRequest, beginInteraction, type Interaction } from './interaction.ts';
import { nextStep, offeredScopes } from './next-step.ts';
import { approve, errorRedirect } from './outcome.ts';

/** What oidc-provider judges. The other parameters are SMART's, or are ignored. */
const OAUTH_PARAMETERS = [
  'response_type',
  'client_id',
  'redirect_uri',
  'state',
  'code_challenge',
  'code_challenge_method',
  'request',
  'request_uri',
];

// Both are stored before anyone has logged in. Some apps pack their own data into the state.
const LONGEST = { state: 8192, nonce: 1024 };

function checkLengths(parameters: URLSearchParams): void {
  for (const [name, longest] of Object.entries(LONGEST)) {
    if (parameters.getAll(name).some((value) => Buffer.byteLength(value) > longest))
      throw new OAuthError('invalid_request', `The parameter ${name} is longer than ${longest} bytes.`);
  }
}

function readRequest({ fhirBase, dialect }: AuthContext, client: Client, parameters: URLSearchParams): AppRequest {
  const state = required(parameters, 'state');
  const audiences = [single(parameters, 'aud'), single(parameters, 'resource')].filter((value) => value !== undefined);
  if (audiences.length === 0 || audiences.some((audience) => audience.replace(/\/$/, '') !== fhirBase)) {
    throw new OAuthError('invalid_request', `The parameter aud must be ${fhirBase}.`);
  }
  if ((single(parameters, 'response_mode') ?? 'query') !== 'query') {
    throw new OAuthError('invalid_request', 'The only response_mode is query.');
  }
  const scopes = allowedScopes(client, requestedScopes(required(parameters, 'scope')), dialect.model);
  if (scopes.length === 0)
    throw new OAuthError('invalid_scope', 'The app is registered for none of the requested scopes.');
  return {
    clientId: client.id,
    redirectUri: required(parameters, 'redirect_uri'),
    codeChallenge: single(parameters, 'code_challenge'),
    nonce: single(parameters, 'nonce'),
    state,
    scopes,
    askAgain: prompts(parameters).includes('consent'),
  };
}

function prompts(parameters: URLSearchParams): string[] {
  return single(parameters, 'prompt')?.split(' ') ?? [];
}

/** The user and the context come from the handle alone: no cookie is read or set, since workstations are shared. */
async function redeemLaunch(
  context: AuthContext,
  request: FastifyRequest,
  app: AppRequest,
  handle: string,
): Promise<Interaction> {
  const { store, registry, audit } = context;
  const launch = await findLaunch(store, handle);
  if (
    launch?.clientId === app.clientId &&
    registry.current(launch.identity) &&
    (await loginStands(store, launch.identity))
  ) {
    const interaction = {
      app,
      ehr: launch.ehr,
      identity: launch.identity,
      context: launch.context,
      breakGlass: launch.breakGlass,
    };
    if (app.scopes.some(isResourceScope) && !offeredScopes(interaction).some(isResourceScope)) {
      throw new OAuthError('invalid_scope', 'The launch has no patient, so patient/ scopes cannot be granted.');
    }
    if (!audit.writable) throw auditUnavailable();
    if (await spendLaunch(store, handle, registry.settings.lifetimes.launch)) return interaction;
  }
  await audit.record({
    ...causeOf(request),
    event: 'launch',
    verdict: 'deny',
    client: app.clientId,
    reason: 'unusable-launch',
  });
  throw new OAuthError('invalid_request', 'The launch is unknown, expired, already used, or for another app.');
}

async function authorize(
  context: AuthContext,
  request: FastifyRequest,
  reply: FastifyReply,
  client: Client,
  parameters: URLSearchParams,
): Promise<FastifyReply> {
  const app = readRequest(context, client, parameters);
  const handle = single(parameters, 'launch');
  if (handle === undefined && !context.registry.hasLogin) {
    throw new OAuthError(
      'invalid_request',
      'The parameter launch is missing, and this server has no login for standalone launches.',
    );
  }
  const interaction = handle === undefined ? { app, context: {} } : await redeemLaunch(context, request, app, handle);
  const step = await nextStep(context, interaction);
  if (step.page === undefined) return reply.redirect(await approve(context, request, interaction, step.scopes), 303);
  if (prompts(parameters).includes('none')) {
    throw new OAuthError(
      step.page === 'login' ? 'login_required' : 'consent_required',
      'The user must be shown a page.',
    );
  }
  return beginInteraction(context, request, reply, interaction);
}

export async function authorizeEndpoint(
  context: AuthContext,
  request: FastifyRequest,
  reply: FastifyReply,
): Promise<FastifyReply> {
  const parameters = request.method === 'POST' ? formOf(request) : queryOf(request);
  const client = context.registry.client(required(parameters, 'client_id'));
  if (!client)
    throw new OAuthError('invalid_client', 'The client_id is not that of a registered app.', { status: 400 });
  const redirectUri = required(parameters, 'redirect_uri');
  // On a page, since a redirect would have to carry the state back.
  checkLengths(parameters);

  const form = new URLSearchParams([...parameters].filter(([name]) => OAUTH_PARAMETERS.includes(name)));
  const { error, location } = await context.engine.call({ path: PATHS.authorize, form });
  // With no location, the redirect URI is not the app's, and the error goes on a page.
  if (error && location === undefined) throw error;
  if (error && location !== undefined) return reply.redirect(location, 303);

  try {
    return await authorize(context, request, reply, client, parameters);
  } catch (thrown) {
    const failure = toOAuthError(thrown, request, context.log);
    if (failure.status >= 500 || failure.status === 429) throw failure;
    return reply.redirect(
      errorRedirect(context, { redirectUri, state: parameters.get('state') || undefined }, failure),
      303,
    );
  }
}
