import { certificate } from '../support/certificates.js';
import { resolver, tlsResolver } from './dns-servers.js';
import { loadExample } from './example.js';

/**
 * The site API, with its resolver and TLS port always those of servers on loopback that end with the test.
 * `lookup` and `check` are further attributes for the two DNS tags; `ca.pem` is the certificate of `dns.test`.
 */
export async function siteApi({ zone, manners, lookup = '', check = '', files, start = loadExample } = {}) {
  const identity = await certificate('dns.test');
  const dns = await resolver(zone);
  const dot = await tlsResolver(identity, manners);
  const server = await start('site-api', {
    settings: {
      'resolver="127.0.0.1:53"': `resolver="${dns.address}" ${lookup}`,
      'port="853"': `port="${dot.port}" ${check}`,
    },
    files: { 'ca.pem': identity.cert, ...files },
  });
  return Object.assign(server, { dns, dot, ask: (path, query) => server.get(`${path}?${new URLSearchParams(query)}`) });
}
