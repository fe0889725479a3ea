import 'reflect-metadata';
import assert from 'node:assert/strict';
import { createHash, createHmac, createPublicKey, KeyObject, randomUUID, verify, webcrypto } from 'node:crypto';
import { once } from 'node:events';
import https from 'node:https';
import tls from 'node:tls';
import * as x509 from '@peculiar/x509';
import { listen, send } from '../support/client.js';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY = 86_400_000;
const KEY_ID = Buffer.alloc(20, 0xfb);

export const HANG_UP = Symbol('no response');

const sha256 = (text) => createHash('sha256').update(text).digest();
const decode = (text) => JSON.parse(Buffer.from(text, 'base64url').toString() || 'null');
const thumbprint = ({ crv, kty, x, y }) => sha256(JSON.stringify({ crv, kty, x, y })).toString('base64url');
const problem = (status, type, detail, headers) => ({
  status,
  headers,
  body: { type: `urn:ietf:params:acme:error:${type}`, detail },
});

/**
 * An ACME authority on loopback that verifies signatures, nonces and challenges. A test may set:
 *
 *   ports       `{ http, https }` on which it validates; `txt(name)` gives the values of a TXT record
 *   validity()  the start and end of the next certificate
 *   macKeys     base64url keys by id, to require external account binding
 *   intercept   `(path)`, possibly async, which may return a response in place of the usual one
 *   alter       `(path, response)`, which may replace a response once the request has had its effect; `HANG_UP` loses it
 *   window      `(order)`, the response with renewal information for an order's certificate
 *   profiles    descriptions by name
 *   keepsPending  whether a failed validation stays pending
 *   unreachable `(name, type)`, for challenges that must fail
 */
export async function acmeAuthority(options = {}) {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const root = await x509.X509CertificateGenerator.createSelfSigned({
    name: 'CN=Test root',
    keys,
    signingAlgorithm: ALGORITHM,
    notBefore: new Date(Date.now() - 365 * DAY),
    notAfter: new Date(Date.now() + 365 * DAY),
    extensions: [
      new x509.BasicConstraintsExtension(true, undefined, true),
      new x509.SubjectAlternativeNameExtension([{ type: 'ip', value: '127.0.0.1' }]),
    ],
  });
  // The root is also the directory's own certificate: selfsigned cannot share a process with this version of x509.
  const own = {
    cert: root.toString('pem'),
    key: KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }),
  };
  const nonces = new Set();
  const server = https.createServer(own, async (request, response) => {
    const usual = await respond(request).catch((error) => problem(400, 'malformed', error.message));
    const answer = authority.alter?.(request.url, usual) || usual;
    if (answer === HANG_UP) return response.destroy();
    const nonce = randomUUID();
    nonces.add(nonce);
    response.writeHead(answer.status ?? 200, { 'replay-nonce': nonce, ...answer.headers });
    response.end(typeof answer.body === 'string' ? answer.body : JSON.stringify(answer.body));
  });
  const base = `https://127.0.0.1:${await listen(server)}`;
  const authority = {
    directory: `${base}/directory`,
    ca: own.cert,
    root: root.toString('pem'),
    requests: [],
    accounts: new Map(),
    orders: [],
    problem,
    validity: () => [Date.now() - 1000, Date.now() + 90 * DAY],
    ...options,
  };

  async function respond(request) {
    const path = request.url;
    authority.requests.push(path);
    const text = Buffer.concat(await request.toArray()).toString();
    const intercepted = await authority.intercept?.(path);
    if (intercepted) return intercepted;
    if (path === '/directory') {
      const urls = { newNonce: `${base}/nonce`, newAccount: `${base}/account`, newOrder: `${base}/order` };
      return {
        body: { ...urls, renewalInfo: authority.window && `${base}/renewal`, meta: { profiles: authority.profiles } },
      };
    }
    if (path.startsWith('/renewal/'))
      return authority.window(authority.orders.find(({ certId }) => path === `/renewal/${certId}`));
    if (path === '/nonce') return {};

    assert.equal(request.headers['content-type'], 'application/jose+json');
    const jws = JSON.parse(text);
    const { alg, nonce, url, jwk, kid } = decode(jws.protected);
    assert.deepEqual([alg, url, Boolean(jwk), Boolean(kid)], ['ES256', base + path, path === '/account', !jwk]);
    if (!nonces.delete(nonce)) return problem(400, 'badNonce', 'unknown nonce');
    const signer = jwk ?? authority.accounts.get(kid).jwk;
    const key = { key: createPublicKey({ key: signer, format: 'jwk' }), dsaEncoding: 'ieee-p1363' };
    assert.ok(
      verify('sha256', Buffer.from(`${jws.protected}.${jws.payload}`), key, Buffer.from(jws.signature, 'base64url')),
    );
    const payload = decode(jws.payload);
    if (path === '/account') return account(jwk, payload);
    if (path === '/order') return newOrder(payload, signer);
    const [, resource, id, type] = path.split('/');
    return resources[resource](authority.orders[id], payload, type);
  }

  function account(jwk, { onlyReturnExisting, externalAccountBinding: binding, termsOfServiceAgreed, contact }) {
    const location = `${base}/account/${thumbprint(jwk)}`;
    if (authority.accounts.get(location)?.isDeactivated)
      return problem(403, 'unauthorized', 'the account is deactivated');
    if (authority.accounts.has(location)) return { headers: { location }, body: {} };
    if (onlyReturnExisting) return problem(400, 'accountDoesNotExist', 'no such account');
    assert.equal(termsOfServiceAgreed, true);
    if (authority.macKeys) {
      if (!binding) return problem(403, 'externalAccountRequired', 'a binding is required');
      const mac = createHmac('sha256', Buffer.from(authority.macKeys[decode(binding.protected).kid], 'base64url'));
      const isSigned = mac.update(`${binding.protected}.${binding.payload}`).digest('base64url') === binding.signature;
      if (!isSigned) return problem(403, 'unauthorized', 'wrong MAC');
      assert.deepEqual(decode(binding.payload), jwk);
    }
    authority.accounts.set(location, { jwk, contact });
    return { status: 201, headers: { location }, body: {} };
  }

  function newOrder({ identifiers: [{ value: name }], profile, replaces }, jwk) {
    const order = { id: authority.orders.length, name, token: randomUUID(), jwk, status: 'pending', profile, replaces };
    authority.orders.push(order);
    return { ...resources.order(order), status: 201, headers: { location: `${base}/order/${order.id}` } };
  }

  const resources = {
    order: ({ id, status, pem }) => ({
      body: {
        status,
        authorizations: [`${base}/authorization/${id}`],
        finalize: `${base}/finalize/${id}`,
        certificate: pem && `${base}/certificate/${id}`,
      },
    }),
    authorization({ id, name, token, status, error }) {
      const types = name.startsWith('*.') ? ['dns-01'] : ['http-01', 'tls-alpn-01', 'dns-01'];
      const challenges = types.map((type) => ({ type, token, status, error, url: `${base}/challenge/${id}/${type}` }));
      return { body: { status: status === 'ready' ? 'valid' : status, challenges } };
    },
    challenge(order, _, type) {
      assert.equal(order.status, 'pending');
      order.type = type;
      validate(order).then(
        () => Object.assign(order, { status: 'ready' }),
        ({ message }) =>
          Object.assign(order, {
            status: authority.keepsPending ? 'pending' : 'invalid',
            error: problem(400, 'connection', message).body,
          }),
      );
      return { body: { status: 'processing' } };
    },
    async finalize(order, { csr }) {
      if (order.status !== 'ready') return problem(403, 'orderNotReady', `the order is ${order.status}`);
      const request = new x509.Pkcs10CertificateRequest(Buffer.from(csr, 'base64url'));
      assert.ok(await request.verify());
      assert.deepEqual(request.getExtension('2.5.29.17').names.toJSON(), [{ type: 'dns', value: order.name }]);
      const [notBefore, notAfter] = authority.validity().map((time) => new Date(time));
      // Its first bit is set, so DER puts a zero byte before it.
      const serial = Buffer.from([0x87, 0x65, order.id]);
      order.certId = `${KEY_ID.toString('base64url')}.${Buffer.from([0, ...serial]).toString('base64url')}`;
      const issued = await x509.X509CertificateGenerator.create({
        serialNumber: serial.toString('hex'),
        subject: 'O=Test',
        issuer: root.subject,
        publicKey: request.publicKey,
        signingKey: keys.privateKey,
        signingAlgorithm: ALGORITHM,
        notBefore,
        notAfter,
        extensions: [...request.extensions, new x509.AuthorityKeyIdentifierExtension(KEY_ID.toString('hex'))],
      });
      return resources.order(Object.assign(order, { status: 'valid', pem: issued.toString('pem') }));
    },
    certificate: ({ pem }) => ({ body: pem }),
  };

  async function validate({ name, token, jwk, type }) {
    if (await authority.unreachable?.(name, type)) throw new Error('connection refused');
    const expected = `${token}.${thumbprint(jwk)}`;
    if (type === 'http-01') {
      const path = `/.well-known/acme-challenge/${token}`;
      assert.equal((await send(authority.ports.http, path, { headers: { host: name } })).body, expected);
    } else if (type === 'dns-01') {
      const values = authority.txt(`_acme-challenge.${name.replace('*.', '')}`);
      assert.ok(values.includes(sha256(expected).toString('base64url')));
    } else {
      const target = { host: '127.0.0.1', port: authority.ports.https, servername: name };
      const socket = tls.connect({ ...target, ALPNProtocols: ['acme-tls/1'], rejectUnauthorized: false });
      await once(socket, 'secureConnect');
      const { raw, subjectaltname } = socket.getPeerCertificate();
      socket.destroy();
      const { critical, value } = new x509.X509Certificate(raw).getExtension('1.3.6.1.5.5.7.1.31');
      assert.deepEqual(
        [socket.alpnProtocol, subjectaltname, critical, Buffer.from(value)],
        ['acme-tls/1', `DNS:${name}`, true, Buffer.from([4, 32, ...sha256(expected)])],
      );
    }
  }

  return authority;
}

/** The certificate that a loopback port presents for a name. Rejects unless `ca` verifies it. */
export async function presented(port, servername, ca) {
  const socket = tls.connect({ host: '127.0.0.1', port, servername, ca });
  try {
    await once(socket, 'secureConnect');
    return socket.getPeerCertificate();
  } finally {
    socket.destroy();
  }
}
