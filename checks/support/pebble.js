// An ACME authority on loopback: Debian's pebble, with pebble-challtestsrv as its DNS server. Needs openssl too.
import { once } from 'node:events';
import fs from 'node:fs';
import https from 'node:https';
import { freePort, root, run, startServer, write } from '../../bench/harness.js';

/**
 * Starts an authority for which every name is 127.0.0.1. It validates HTTP-01 on `httpPort` and TLS-ALPN-01 on
 * `tlsPort`, and issues certificates that last `seconds`. With `macKeys`, base64url keys by their ids, it requires
 * external account binding.
 *
 * In the result, `attributes` are those that `<acme>` needs, `rootFile` verifies what it issues, and `dnsModule` is a
 * module for `dns`. `orders()` and `issued()` count, and `stop()` ends both programs.
 */
export async function startPebble({ httpPort, tlsPort, seconds = 86_400, macKeys }) {
  const ports = new Set();
  while (ports.size < 4) {
    const free = await freePort();
    if (free !== httpPort && free !== tlsPort) ports.add(free);
  }
  const [port, managementPort, dnsPort, dnsManagementPort] = ports;
  const folder = `${root}/pebble-${port}`;
  const ca = `${folder}/directory.crt`;
  const settings = {
    listenAddress: `127.0.0.1:${port}`,
    managementListenAddress: `127.0.0.1:${managementPort}`,
    certificate: ca,
    privateKey: `${folder}/directory.key`,
    httpPort,
    tlsPort,
    certificateValidityPeriod: seconds,
    externalAccountBindingRequired: macKeys !== undefined,
    externalAccountMACKeys: macKeys,
  };
  write({
    [`pebble-${port}/pebble.json`]: JSON.stringify({ pebble: settings }),
    [`pebble-${port}/dns.mjs`]: `async function post(path, body) {
  const response = await fetch('http://127.0.0.1:${dnsManagementPort}/' + path, { method: 'POST', body: JSON.stringify(body) });
  if (!response.ok) throw new Error(path + ' answered ' + response.status);
}
export default {
  set: (name, value) => post('set-txt', { host: name + '.', value }),
  remove: (name) => post('clear-txt', { host: name + '.' }),
};`,
  });
  const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', settings.privateKey];
  const subject = ['-subj', '/CN=127.0.0.1', '-addext', 'subjectAltName=IP:127.0.0.1'];
  await run('openssl', ['req', '-x509', ...key, '-out', ca, ...subject]);

  const unused = ['-http01=', '-https01=', '-tlsalpn01=', '-defaultIPv6='];
  const dns = await startServer(
    ['pebble-challtestsrv', ...unused, `-dns01=127.0.0.1:${dnsPort}`, `-management=127.0.0.1:${dnsManagementPort}`],
    dnsManagementPort,
  );
  const pebble = await startServer(
    ['pebble', '-strict', '-config', `${folder}/pebble.json`, '-dnsserver', `127.0.0.1:${dnsPort}`],
    managementPort,
    { env: { ...process.env, PEBBLE_VA_NOSLEEP: '1', PEBBLE_AUTHZREUSE: '0' } },
  );
  const request = https.get(`https://127.0.0.1:${managementPort}/roots/0`, { ca: fs.readFileSync(ca), agent: false });
  const [response] = await once(request, 'response');
  const rootFile = `${folder}/root.crt`;
  fs.writeFileSync(rootFile, Buffer.concat(await response.toArray()));

  const directory = `https://127.0.0.1:${port}/dir`;
  const count = (pattern) => pebble.output.match(pattern)?.length ?? 0;
  return {
    directory,
    ca,
    attributes: `email="admin@example.org" directory="${directory}" ca="${ca}"`,
    rootFile,
    dnsModule: `${folder}/dns.mjs`,
    log: () => pebble.output,
    orders: () => count(/Added order /g),
    issued: () => count(/Issued certificate serial /g),
    stop: () => Promise.all([pebble.stop(), dns.stop()]),
  };
}
