import { createHash, X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { AttributeValues, Context } from 'ozoned';
import { decodePem, decodeText } from 'ozoned/toolkit';
import { messageOf } from './failure.js';

export const LETS_ENCRYPT = 'https://acme-v02.api.letsencrypt.org/directory';
export const LOCAL = 'local';

export const ATTRIBUTES = {
  email: {
    description:
      "The account's contact address, required unless `directory` is `local`. Each address gets its own account.",
  },
  directory: {
    default: LETS_ENCRYPT,
    description:
      "The CA's `https://` directory URL, by default Let's Encrypt's. With `local`, certificates come from the root `acme/local/root.crt` in `<datadir>`.",
  },
  ca: { description: "A PEM file of root certificates for verifying that URL. Default: Node's roots." },
  'eab-kid': { description: 'The key ID for external account binding.' },
  'eab-key-file': { description: 'A file with that key, in base64url.' },
  challenge: {
    type: ['http-01', 'tls-alpn-01', 'dns-01'],
    description:
      'Uses only this challenge. Default: `dns-01` with `dns`; otherwise `http-01` if there is an HTTP port, then `tls-alpn-01`.',
  },
  dns: {
    description:
      'A module that sets and removes TXT records, as wildcard names need. All names are then validated by `dns-01`.',
  },
  profile: {
    description:
      "The kind of certificate to order, such as Let's Encrypt's `shortlived`. It applies from the next renewal. Default: the CA's choice.",
  },
} as const;

type Attributes = AttributeValues<typeof ATTRIBUTES>;

export type ChallengeType = NonNullable<Attributes['challenge']>;

/** The default export of the module that `dns` names. */
export interface DnsModule {
  set(name: string, value: string): unknown;
  remove(name: string, value: string): unknown;
}

/** Where certificates come from, and how: what one `<acme>` says. */
export interface Issuer {
  /** A URL, or `local`. */
  readonly directory: string;
  /** Names the directory in paths and in the store, so that two authorities never share anything. */
  readonly id: string;
  readonly folder: string;
  /** Changes with every setting that can make an order succeed or fail. */
  readonly fingerprint: string;
  /** In the order in which they are tried. */
  readonly challenges: readonly ChallengeType[];
  readonly email?: string | undefined;
  readonly profile?: string | undefined;
  readonly ca?: string | undefined;
  readonly binding?: { readonly kid: string; readonly key: Buffer } | undefined;
  readonly dns?: DnsModule | undefined;
}

export const digest = (value: unknown): string =>
  createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 12);

export async function readIssuer(attributes: Attributes, context: Context): Promise<Issuer> {
  const { dataDir, ports } = context.server;
  if (!dataDir) {
    const hint = 'Add <datadir>/var/lib/ozoned</datadir> inside <server>.';
    return context.fail('<acme> needs a <datadir> to keep its keys and certificates in', { hint });
  }
  // The other attributes are left unused, so that one attribute turns a configuration into one for development.
  if (attributes.directory === LOCAL) {
    return { directory: LOCAL, id: LOCAL, folder: join(dataDir, 'acme', LOCAL), fingerprint: LOCAL, challenges: [] };
  }
  const url = URL.canParse(attributes.directory) ? new URL(attributes.directory) : undefined;
  if (url?.protocol !== 'https:') {
    return context.fail('"directory" must be an https:// URL, or "local"', { attribute: 'directory' });
  }
  const { email } = attributes;
  if (email === undefined) context.fail('<acme> needs an "email" for its account with the authority');
  if (!/^[^\s@,?]+@[^\s@,?]+$/.test(email)) context.fail(`"${email}" is not one email address`, { attribute: 'email' });
  if (attributes.profile?.trim() === '') context.fail('"profile" is empty', { attribute: 'profile' });

  const id = `${url.hostname.replace(/[^\w.-]/g, '')}-${digest(url.href)}`;
  const settings = {
    directory: url.href,
    email,
    challenges: chooseChallenges(attributes, context),
    ca: await readCa(attributes, context),
    binding: await readBinding(attributes, context),
    profile: attributes.profile,
  };
  const dnsSource = (await readNamedFile(attributes, 'dns', context))?.toString();
  return {
    ...settings,
    id,
    folder: join(dataDir, 'acme', id),
    fingerprint: digest([settings, dnsSource, ports]),
    dns: await importDns(attributes, context),
  };
}

function chooseChallenges({ challenge, dns }: Attributes, context: Context): ChallengeType[] {
  if (challenge && (challenge === 'dns-01') !== (dns !== undefined)) {
    context.fail('"dns" and the challenge dns-01 go together', { attribute: 'challenge' });
  }
  if (challenge) return [challenge];
  if (dns !== undefined) return ['dns-01'];
  return context.server.ports.some(({ ssl }) => !ssl) ? ['http-01', 'tls-alpn-01'] : ['tls-alpn-01'];
}

async function readNamedFile(
  attributes: Attributes,
  attribute: 'ca' | 'eab-key-file' | 'dns',
  context: Context,
): Promise<Buffer | undefined> {
  const file = attributes[attribute];
  if (file === undefined) return undefined;
  return readFile(file).catch((error) => context.fail(`cannot read ${file}: ${messageOf(error)}`, { attribute }));
}

async function readCa(attributes: Attributes, context: Context): Promise<string | undefined> {
  const bytes = await readNamedFile(attributes, 'ca', context);
  try {
    const pem = bytes && decodePem(bytes);
    if (pem) new X509Certificate(pem);
    return pem;
  } catch (error) {
    return context.fail(`${attributes.ca} holds no certificate in PEM: ${messageOf(error)}`, { attribute: 'ca' });
  }
}

async function readBinding(attributes: Attributes, context: Context): Promise<Issuer['binding']> {
  const { 'eab-kid': kid, 'eab-key-file': file } = attributes;
  if (kid === undefined && file === undefined) return undefined;
  if (!kid || !file) return context.fail('external account binding needs both "eab-kid" and "eab-key-file"');
  context.neverServe(resolve(file));
  const bytes = await readNamedFile(attributes, 'eab-key-file', context);
  const text = bytes ? decodeText(bytes).trim() : '';
  if (!/^[\w+/-]{2,}=*$/.test(text)) context.fail(`${file} holds no key in base64url`, { attribute: 'eab-key-file' });
  return { kid, key: Buffer.from(text, 'base64url') };
}

async function importDns({ dns: file }: Attributes, context: Context): Promise<DnsModule | undefined> {
  if (file === undefined) return undefined;
  // It is likely to hold a token for the DNS provider.
  context.neverServe(resolve(file));
  const exported = (await context.importModule(file)) as Partial<DnsModule> | null | undefined;
  if (typeof exported?.set !== 'function' || typeof exported.remove !== 'function') {
    const hint = 'Write: export default { async set(name, value) {}, async remove(name, value) {} }';
    context.fail(`the default export of ${file} lacks set() or remove()`, { attribute: 'dns', hint });
  }
  return exported as DnsModule;
}
