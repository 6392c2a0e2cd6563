import { z } from 'zod';

export const PATH_FORMAT = 'path';

/** A path, which loading makes absolute: from the folder of the configuration file, if it was written there. */
export const filePath = z.string().min(1).meta({ format: PATH_FORMAT });
