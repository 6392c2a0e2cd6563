import type { FastifyReply, FastifyRequest } from 'fastify';
import { over, resumeInteraction } from '../authorize/interaction.ts';
import { queryOf } from '../http/form.ts';
import type { Identity } from '../identity.ts';
import type { AuthContext } from '../services.ts';
import { identityFromClaims } from './claim-mapping.ts';
import { auditFailedLogin, loggedIn } from './logged-in.ts';
import { showLogin } from './login-page.ts';
import { fetchClaims, logProviderFailure, takePendingLogin } from './outside-provider.ts';

/** Where an outside provider sends the browser back to. */
export async function callbackEndpoint(
  context: AuthContext,
  request: FastifyRequest,
  reply: FastifyReply,
): Promise<FastifyReply> {
  const query = queryOf(request);
  const pending = await takePendingLogin(context, query.get('state') ?? '');
  const provider = context.registry.settings.login.providers.find(({ id }) => id === pending?.provider);
  if (!pending || !provider) throw over();
  const visit = await resumeInteraction(context, request, reply, pending.handle);
  if (visit.interaction.identity) throw over();

  let identity: Identity;
  try {
    const claims = await fetchClaims(context, provider, pending, query);
    identity = identityFromClaims(provider, claims, [context.fhirBase, ...context.dialect.bases]);
    // Policy may go by roles alone. More often the mapping is wrong, and the user just finds the picker empty.
    if (identity.user.fhirUser === undefined) {
      context.log.info(
        {
          requestId: request.id,
          provider: provider.id,
          wanted: provider.claims.fhirUser,
          received: Object.keys(claims),
        },
        'A login has no fhirUser claim, so no rule with a userType applies to it',
      );
    }
  } catch (error) {
    logProviderFailure(context, visit, provider, error);
    await auditFailedLogin(context, visit, 'provider-login-failed');
    return showLogin(context, visit, {
      problem: `Logging in with ${provider.name ?? provider.id} did not succeed.`,
      status: 401,
    });
  }
  return loggedIn(context, visit, identity);
}
