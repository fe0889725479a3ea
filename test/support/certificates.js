import selfsigned from 'selfsigned';

/** A `{ cert, key }` in PEM for a name, and for 127.0.0.1. It is self-signed, unless `options` has a `ca`. */
export async function certificate(name, options) {
  const altNames = [
    { type: 2, value: name },
    { type: 7, ip: '127.0.0.1' },
  ];
  const { cert, private: key } = await selfsigned.generate([{ name: 'commonName', value: name }], {
    keyType: 'ec',
    algorithm: 'sha256',
    extensions: [{ name: 'subjectAltName', altNames }],
    ...options,
  });
  return { cert, key };
}

export const authority = (name) => certificate(name, { extensions: [{ name: 'basicConstraints', cA: true }] });

/** The `<ssl>` element for `NAME.crt` and `NAME.key`. */
export const ssl = (name, key = name, more = '') =>
  `<ssl><certificate>@ROOT@/${name}.crt</certificate><privatekey>@ROOT@/${key}.key</privatekey>${more}</ssl>`;

/** The files that `ssl(name)` names. */
export async function certificateFiles(name, options) {
  const { cert, key } = await certificate(name, options);
  return { [`${name}.crt`]: cert, [`${name}.key`]: key };
}
