import { createHash } from 'node:crypto';

const DEFAULT_ROUNDS = 5000;
const DIGITS = './0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz';

/** The order in which a digest's bytes are written, three at a time. */
const BYTE_ORDER = {
  sha256: [
    0, 10, 20, 21, 1, 11, 12, 22, 2, 3, 13, 23, 24, 4, 14, 15, 25, 5, 6, 16, 26, 27, 7, 17, 18, 28, 8, 9, 19, 29, 31,
    30,
  ],
  sha512: [
    0, 21, 42, 22, 43, 1, 44, 2, 23, 3, 24, 45, 25, 46, 4, 47, 5, 26, 6, 27, 48, 28, 49, 7, 50, 8, 29, 9, 30, 51, 31,
    52, 10, 53, 11, 32, 12, 33, 54, 34, 55, 13, 56, 14, 35, 15, 36, 57, 37, 58, 16, 59, 17, 38, 18, 39, 60, 40, 61, 19,
    62, 20, 41, 63,
  ],
};

/**
 * SHA-crypt, the `$5$` and `$6$` of crypt(3): hashes a password with the salt and rounds of a well-formed `hash`.
 * The `unixcrypt` package (3.0.4) gets it wrong for passwords whose length is a multiple of the digest's.
 */
export function shaCrypt(text: string, hash: string): string {
  const [setting = '', id, rounds = DEFAULT_ROUNDS, saltText = ''] =
    /^\$([56])\$(?:rounds=(\d+)\$)?([^$]*)\$/.exec(hash) ?? [];
  const algorithm = id === '5' ? 'sha256' : 'sha512';
  const digest = (parts: readonly Buffer[]): Buffer => createHash(algorithm).update(Buffer.concat(parts)).digest();
  const password = Buffer.from(text);
  const salt = Buffer.from(saltText);

  const alternate = digest([password, salt, password]);
  const parts: Buffer[] = [password, salt, Buffer.alloc(password.length, alternate)];
  for (let bits = password.length; bits > 0; bits >>= 1) parts.push(bits & 1 ? alternate : password);
  let result = digest(parts);

  const p = Buffer.alloc(password.length, digest(Array(password.length).fill(password)));
  const s = Buffer.alloc(salt.length, digest(Array(16 + result.readUInt8(0)).fill(salt)));
  for (let round = 0; round < Number(rounds); round++) {
    const middle = [...(round % 3 ? [s] : []), ...(round % 7 ? [p] : [])];
    result = digest(round % 2 ? [p, ...middle, result] : [result, ...middle, p]);
  }
  return setting + encode(Buffer.from(BYTE_ORDER[algorithm].map((index) => result.readUInt8(index))));
}

/** The base 64 of crypt(3), which writes the lowest six bits of each group first. */
function encode(bytes: Buffer): string {
  let text = '';
  for (let start = 0; start < bytes.length; start += 3) {
    const length = Math.min(3, bytes.length - start);
    const group = bytes.readUIntBE(start, length);
    for (let digit = 0; digit <= length; digit++) text += DIGITS[(group >> (6 * digit)) & 63];
  }
  return text;
}
