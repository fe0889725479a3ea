/** The thread that computes password hashes. */
import { createHash, timingSafeEqual } from 'node:crypto';
import { getPriority, setPriority } from 'node:os';
import { parentPort } from 'node:worker_threads';
import apacheMd5 from 'apache-md5';
import { hashSync } from 'bcryptjs';
import type { HashCheck } from './hash-queue.js';
import { shaCrypt } from './sha-crypt.js';

// Only on Linux does this concern the thread and not the whole process.
if (process.platform === 'linux') setPriority(Math.max(getPriority(), 10));

function rehash({ password, hash }: HashCheck): string {
  if (hash.startsWith('{SHA}')) return `{SHA}${createHash('sha1').update(password).digest('base64')}`;
  if (/^\$[56]\$/.test(hash)) return shaCrypt(password, hash);
  if (!hash.startsWith('$apr1$')) return hashSync(password, hash.slice(0, 29));
  // The library takes one byte from each character, and its types describe an ES module that it is not.
  return (apacheMd5 as unknown as (password: string, salt: string) => string)(
    Buffer.from(password).toString('latin1'),
    hash,
  );
}

parentPort?.on('message', (check: HashCheck) => {
  const [actual, expected] = [Buffer.from(rehash(check)), Buffer.from(check.hash)];
  parentPort?.postMessage(actual.length === expected.length && timingSafeEqual(actual, expected));
});
