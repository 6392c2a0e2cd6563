import { randomUUID } from 'node:crypto';
import type { FastifyRequest } from 'fastify';
import { causeOf, describe } from '../audit-event.ts';
import { withQuery } from '../http/form.ts';
import { OAuthError } from '../http/oauth-error.ts';
import { loginStands } from '../login/not-before.ts';
import type { AuthContext } from '../services.ts';
import { isBroken } from './break-glass.ts';
import { type Interaction, partiesOf } from './interaction.ts';

export function errorRedirect(
  { publicUrl }: AuthContext,
  to: { redirectUri: string; state?: string },
  error: OAuthError,
): string {
  return withQuery(to.redirectUri, {
    error: error.code,
    error_description: error.description,
    state: to.state,
    iss: publicUrl,
  });
}

/** Audits the refusal, and returns the URL that tells the app. */
export async function refuse(
  context: AuthContext,
  request: FastifyRequest,
  interaction: Interaction,
  reason: string,
  description: string,
): Promise<string> {
  const { app } = interaction;
  if (!app) throw new OAuthError('access_denied', description, { status: 403 });
  const known = { ...interaction, clientId: app.clientId, scopes: app.scopes };
  await context.audit.record({ ...describe(known), ...causeOf(request), event: 'grant', verdict: 'deny', reason });
  return errorRedirect(context, app, new OAuthError('access_denied', description));
}

/** Stores the authorization, and returns the URL that gives the app its code. */
export async function approve(
  context: AuthContext,
  request: FastifyRequest,
  interaction: Interaction,
  scopes: readonly string[],
): Promise<string> {
  const { app, identity, who } = partiesOf(context, interaction);
  const { context: launch, breakGlass } = interaction;
  if (scopes.length === 0) return refuse(context, request, interaction, 'nothing-allowed', 'The user allowed nothing.');
  // Every way to a code passes here, and policy can have changed since the patient was chosen.
  if (
    launch.patient !== undefined &&
    !(await context.directory.reaches(who, launch.patient, { breakGlass: isBroken(breakGlass) }))
  ) {
    return refuse(
      context,
      request,
      interaction,
      'patient-out-of-reach',
      'Policy does not let this user reach this patient.',
    );
  }

  const authorization = {
    id: randomUUID(),
    clientId: app.clientId,
    identity,
    scopes,
    context: launch,
    breakGlass,
    createdAt: Date.now(),
  };
  const { lifetimes } = context.registry.settings;
  await context.authorizations.keep(authorization, lifetimes.code + lifetimes.accessToken + 1);
  // Checked once the grant is stored, so that a logout at this very moment either finds it or is seen here.
  if (!(await loginStands(context.store, identity))) {
    await context.authorizations.revoke([authorization], 'logout', causeOf(request));
    return refuse(context, request, interaction, 'logged-out', 'The user has logged out.');
  }
  const code = await context.engine.issueCode(app, authorization.id, identity);
  return withQuery(app.redirectUri, { code, state: app.state, iss: context.publicUrl });
}
