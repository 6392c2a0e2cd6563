import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto';

// One of OWASP's equivalent settings, chosen for its 16 MB of memory a hash: several can run at once in a small container.
const COST = { logN: 14, p: 5 };
const HASH = /^\$scrypt\$ln=(\d+),r=8,p=(\d+)\$([^$]+)\$([^$]+)$/;

const encode = (bytes: Buffer): string => bytes.toString('base64').replace(/=+$/, '');
const format = (salt: Buffer, key: Buffer): string =>
  `$scrypt$ln=${COST.logN},r=8,p=${COST.p}$${encode(salt)}$${encode(key)}`;

/** Matches no password. Checking against it makes an unknown user name take as long as a known one. */
export const NO_PASSWORD = format(Buffer.alloc(16), Buffer.alloc(32));

function derive(password: string, salt: Buffer, { logN, p }: typeof COST): Promise<Buffer> {
  const N = 2 ** logN;
  return new Promise((resolve, reject) => {
    // The same letter can be typed as different code points on different keyboards.
    scrypt(password.normalize('NFKC'), salt, 32, { N, r: 8, p, maxmem: 2048 * N }, (error, key) =>
      error ? reject(error) : resolve(key),
    );
  });
}

export async function hashPassword(password: string): Promise<string> {
  const salt = randomBytes(16);
  return format(salt, await derive(password, salt, COST));
}

export async function verifyPassword(password: string, hash: string): Promise<boolean> {
  const [, logN, p, salt, expected] = HASH.exec(hash) ?? [];
  if (salt === undefined || expected === undefined) return false;
  const key = await derive(password, Buffer.from(salt, 'base64'), { logN: Number(logN), p: Number(p) });
  return timingSafeEqual(key, Buffer.from(expected, 'base64'));
}
