import { join } from 'node:path';
import type { Store } from 'ozoned/toolkit';
import { type Bundle, parseBundle } from './bundle.js';
import type { Job } from './challenges.js';
import { Failure } from './failure.js';
import type { Issuer } from './issuer.js';
import { readPem, sharedKey, writePem } from './pem-files.js';
import { x509 } from './x509.js';

const ROOT_DAYS = 20 * 365;
const SERVER_DAYS = 30;

/** Makes the root if there is none, and writes `root.crt` for clients to trust. */
export async function ensureRoot(issuer: Issuer, store: Store): Promise<Bundle> {
  const check = (pem: string): Bundle => parseBundle(pem, []);
  const create = (): Promise<string> => x509('rootCertificate', ROOT_DAYS);
  const root = check(await sharedKey({ issuer, name: 'root', store }, { create, check }));
  const trusted = join(issuer.folder, 'root.crt');
  if (root.notAfter < Date.now()) throw new Failure(`${trusted} has expired. Check the clock.`, { isRefusal: true });
  if ((await readPem(trusted)) !== root.cert) await writePem(trusted, root.cert);
  return root;
}

/** Returns a new key and its certificate for development, in PEM. */
export async function issueLocally({ names, issuer, store }: Job): Promise<string> {
  return x509('serverCertificate', names, SERVER_DAYS, await ensureRoot(issuer, store));
}
