import type { JsonObject } from '../../fhir/json.ts';
import { smartStyleUrl } from '../discovery/smart-style.ts';
import type { AuthContext } from '../services.ts';

/** What an app is told about where it was opened. */
export interface LaunchContext {
  patient?: string;
  encounter?: string;
  fhirContext?: JsonObject[];
  intent?: string;
  tenant?: string;
  needPatientBanner?: boolean;
}

/** The context as a token response and introspection spell it. */
export function contextFields(context: AuthContext, launch: LaunchContext): JsonObject {
  const { needPatientBanner = true, ...sameName } = launch;
  return { ...sameName, need_patient_banner: needPatientBanner, smart_style_url: smartStyleUrl(context) };
}
