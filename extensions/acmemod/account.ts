import { createPrivateKey, generateKeyPairSync } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Job } from './challenges.js';
import { AcmeClient } from './client.js';
import { digest } from './issuer.js';
import { LOCK_POLL_MS, withLock } from './lock.js';
import { sharedKey, storeKey } from './pem-files.js';

async function createKey(): Promise<string> {
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  return privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();
}

/** Finds the account, or creates it. One that has been deactivated can never be used again, so it is replaced. */
export async function signIn(job: Job): Promise<AcmeClient> {
  const { issuer, store, signal, logger } = job;
  const name = `accounts/${digest([issuer.email, issuer.binding?.kid])}`;
  const connect = async (): Promise<AcmeClient> =>
    new AcmeClient(job, await sharedKey({ issuer, name, store }, { create: createKey, check: createPrivateKey }));
  let client = await connect();
  if ((await client.findAccount()) === 'valid') return client;
  // The orders for several names begin together, and an external binding may be good for one use only.
  async function register(): Promise<void> {
    client = await connect();
    let state = await client.findAccount();
    if (state === 'deactivated') {
      logger.warn(`the account of ${issuer.email} at ${issuer.directory} is deactivated, so a new one replaces it`);
      await store.set(storeKey(issuer, name), await createKey());
      client = await connect();
      state = await client.findAccount();
    }
    if (state !== 'valid') await client.createAccount();
  }
  while (!(await withLock(store, storeKey(issuer, 'locks', name), register))) {
    await sleep(LOCK_POLL_MS, undefined, { signal });
  }
  return client;
}
