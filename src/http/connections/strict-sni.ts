import { X509Certificate } from 'node:crypto';
import type { Certificate } from '../../api/certificates.js';
import type { ServerContext } from '../../api/server-context.js';
import { HostIndex, type HostPattern } from '../../base/patterns/host-filter.js';
import type { Configuration } from '../../config/configuration.js';
import type { Connection } from './connection.js';

type Hosts = HostIndex<{ readonly filter: readonly HostPattern[] }>;

/** OpenSSL takes a leading dot for a wildcard, and throws at a NUL. */
const HOST_NAME = /^[\w-][\w.-]*$/;

const matchesAll = ({ parts }: HostPattern): boolean => parts.every((part) => part === '');

/**
 * Decides which handshakes `<strictsni/>` refuses. A name is known if a `hostfilter` names it. A host for all names
 * would make every name known, so it stands only for those in the certificate, and those that extensions provide.
 */
export class StrictSni {
  /** Where it applies; `undefined` stands for every port. */
  readonly #ports: ReadonlySet<number | undefined>;
  readonly #named: Hosts;
  readonly #catchAll: Hosts;
  readonly #provided: ReadonlySet<string>;
  readonly #parsed = new WeakMap<Certificate, X509Certificate>();

  constructor({ settings, hosts }: Configuration, context: ServerContext) {
    const asked = hosts.flatMap(({ strictSni, filter }) => (strictSni ? filter.map(({ port }) => port) : []));
    this.#ports = new Set(settings.tls?.strictSni ? [undefined] : asked);
    const all = this.#ports.size > 0 ? hosts : [];
    this.#named = new HostIndex(all.map(({ filter }) => ({ filter: filter.filter((one) => !matchesAll(one)) })));
    const serving = all.filter(({ body }) => body.length > 0);
    this.#catchAll = new HostIndex(serving.map(({ filter }) => ({ filter: filter.filter(matchesAll) })));
    const providers = [...context.provided('hostNames').values()];
    this.#provided = new Set(all.flatMap(({ info }) => providers.flatMap((namesOf) => namesOf(info, context))));
  }

  /** `name` is empty without SNI. `certificate` is the one that the client would get. */
  refuses(name: string, connection: Connection, certificate: Certificate): boolean {
    const { port } = connection;
    if (!this.#ports.has(undefined) && !this.#ports.has(port)) return false;
    const { localAddress } = connection;
    // A client that asks for an address sends no SNI.
    const wanted = name || (localAddress.includes(':') ? `[${localAddress}]` : localAddress);
    if (this.#named.matching(wanted, port).length > 0) return false;
    if (!HOST_NAME.test(name) || this.#catchAll.matching(name, port).length === 0) return true;
    if (this.#provided.has(name)) return false;
    const parsed = this.#parsed.get(certificate) ?? new X509Certificate(certificate.cert);
    this.#parsed.set(certificate, parsed);
    return parsed.checkHost(name) === undefined;
  }
}
