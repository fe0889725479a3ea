import selfsigned from 'selfsigned';

/** A self-signed `{ cert, key }` in PEM for a name, and for 127.0.0.1. */
export async function certificate(name) {
  const altNames = [
    { type: 2, value: name },
    { type: 7, ip: '127.0.0.1' },
  ];
  const options = { keyType: 'ec', algorithm: 'sha256', extensions: [{ name: 'subjectAltName', altNames }] };
  const { cert, private: key } = await selfsigned.generate([{ name: 'commonName', value: name }], options);
  return { cert, key };
}

/** The `<ssl>` element for `NAME.crt` and `NAME.key`. */
export const ssl = (name, key = name) =>
  `<ssl><certificate>@ROOT@/${name}.crt</certificate><privatekey>@ROOT@/${key}.key</privatekey></ssl>`;

/** The files that `ssl(name)` names. */
export async function certificateFiles(name) {
  const { cert, key } = await certificate(name);
  return { [`${name}.crt`]: cert, [`${name}.key`]: key };
}
