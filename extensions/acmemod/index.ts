/**
 * Automatic HTTPS.
 *
 * Each name has a certificate of its own, which a `ManagedCertificate` in every worker holds in memory. The workers of all
 * generations and replicas meet only in the store: whichever takes the lock places the order, any of them answers the
 * challenge, and the others then find the result there. Orders begin in `onPostStart`, so nothing but a server that
 * listens ever contacts an authority.
 */
import { join } from 'node:path';
import { defineExtension, defineTag, found, foundStop, next, type Request, type ServerContext } from 'ozoned';
import type { Metric } from 'ozoned/toolkit';
import { ALPN_PROTOCOL, HTTP_PREFIX, pendingCertificate, pendingResponse } from './challenges.js';
import { Inventory } from './inventory.js';
import { ATTRIBUTES, readIssuer } from './issuer.js';
import type { ManagedCertificate } from './managed-certificate.js';
import { auditProvidedNames, canHaveCertificate, providedNames, readNames } from './names.js';

const createInventory = (): Inventory => new Inventory();
const inventoryOf = (context: ServerContext): Inventory => context.shared(createInventory);

const acme = defineTag({
  description:
    'Gets and renews a certificate for each name in `hostfilter`. Write it first, directly inside a `<host>`. It needs a `<datadir>` and an HTTPS port.',
  attributes: {
    ...ATTRIBUTES,
    redirect: {
      type: 'boolean',
      default: true,
      description: "Redirects HTTP with 308, to the host's `defaulthttpsport` or else the first HTTPS port.",
    },
  },
  children: {},
  async create({ attributes, position }, context) {
    if (context.ancestors.length > 0) {
      context.fail('<acme> must stand directly inside a <host>', { hint: 'Make it the first step of the host.' });
    }
    if (!context.server.ports.some(({ ssl }) => ssl)) {
      context.fail('<acme> needs an HTTPS port', { hint: 'Add <port protocol="HTTPS">443</port> inside <server>.' });
    }
    const issuer = await readIssuer(attributes, context);
    for (const name of readNames(issuer, context)) {
      if (!inventoryOf(context).add(name, issuer)) context.fail(`an earlier <acme> has ${name}, with other attributes`);
    }
    inventoryOf(context).addLater(
      () => providedNames(context).filter((name) => canHaveCertificate(name, issuer)),
      issuer,
    );
    context.audit(async () => auditProvidedNames(issuer, position, context));
    if (!attributes.redirect) return {};
    let provided: ReadonlySet<string> | undefined;
    function location(request: Request): string {
      provided ??= new Set(providedNames(context));
      // Such a name has a site of its own, which the host's default name does not show.
      const origin = provided.has(request.host) ? undefined : request.settings.origins?.https;
      return secureUrl(request, context.host.httpsPort, origin);
    }
    return {
      traits: { protects: 'requests' },
      handle: (request) =>
        request.ssl ? next() : foundStop({ status: 308, headers: { location: location(request) } }),
    };
  },
});

function secureUrl({ host, target }: Request, port: number, fixedOrigin: string | undefined): string {
  const origin = fixedOrigin ?? `https://${host}${port === 443 ? '' : `:${port}`}`;
  // The target may also be an absolute URL, or `*`.
  const rest = target.replace(/^(?:\w+:\/\/[^/?]*|\*)/, '');
  return origin + (rest.startsWith('/') ? rest : `/${rest}`);
}

function gauge(help: string, combine: Metric['combine'], read: (certificate: ManagedCertificate) => number): Metric {
  return {
    help,
    combine,
    read: (context) => inventoryOf(context).all.map((one) => ({ labels: { name: one.label }, value: read(one) })),
  };
}

export default defineExtension({
  name: 'acmemod',
  description: 'gets and renews certificates, and redirects HTTP to HTTPS',
  tags: { acme },
  children: {},
  setup(children, context) {
    context.read(children, {});
    const { dataDir } = context.server;
    if (dataDir) context.neverServe(join(dataDir, 'acme/'));
  },
  hooks: {
    onPreStart: (context) => inventoryOf(context).load(context),
    onPostStart: (context) => inventoryOf(context).start(context),
    onPreStop: (context, reason) => inventoryOf(context).finish(reason),
    onPostStop: (context) => inventoryOf(context).abort(),
    // A hook, not the step, so that no earlier host can keep the authority from its answer.
    onRequest(request, context) {
      if (!request.path.startsWith(HTTP_PREFIX) || !inventoryOf(context).has(request.host)) return next();
      const headers = { 'cache-control': 'no-store' };
      return pendingResponse(request.path.slice(HTTP_PREFIX.length), context).then((body) =>
        body === undefined ? next() : found({ body, headers }),
      );
    },
  },
  commands: { retry: (_, context) => inventoryOf(context).retry() },
  provides: {
    certificates: {
      acmemod: {
        isConfigured: (context) => inventoryOf(context).isConfigured,
        find({ name, protocols }, context) {
          const inventory = inventoryOf(context);
          const isChallenge = protocols.includes(ALPN_PROTOCOL) && inventory.has(name);
          return isChallenge ? pendingCertificate(name, context) : inventory.certificateFor(name);
        },
      },
    },
    status: { acmemod: (context) => inventoryOf(context).all.map((one) => one.describe()) },
    metrics: {
      ozoned_certificate_expiry_timestamp_seconds: gauge(
        'When the certificate for a name expires; 0 if there is none yet.',
        'min',
        ({ current }) => (current?.notAfter ?? 0) / 1000,
      ),
      ozoned_certificate_order_failures: gauge(
        'How many orders for a name have failed in a row.',
        'max',
        ({ failures }) => failures,
      ),
    },
  },
});
