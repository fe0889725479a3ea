import { type Credentials, defineTag, stopAll } from 'ozoned';

const MISDIRECTED = stopAll(421, { reason: 'this connection was made for another host' });

export const clientcert = defineTag({
  description: "Answers 403 unless the client has a certificate from the host's `<clientca>`.",
  attributes: { name: { type: 'pattern', description: "A pattern on the certificate's common name." } },
  children: {},
  create({ attributes: { name } }, context) {
    if (!context.host.verifiesClients) {
      context.fail('no authority is named for the certificates of clients', {
        hint: 'Add <clientca>FILE</clientca> to the <ssl> of this host or of the server.',
      });
    }
    return {
      authenticate(request) {
        const certificate = request.clientCertificate;
        // After a 421, a browser asks again on a connection of this host's own.
        if (certificate === 'misdirected') return MISDIRECTED;
        if (!certificate) return stopAll(403, { reason: 'a valid client certificate is needed' });
        const { subject = '', fingerprint256 } = certificate;
        const user = [certificate.toLegacyObject().subject?.CN].flat().at(-1) ?? subject.replaceAll('\n', ', ');
        request.explain?.(`the certificate is that of ${user}`);
        if (name && !name.test(user)) return stopAll(403, { reason: 'this certificate is not admitted here' });
        return { user, scheme: 'Certificate', subject, fingerprint: fingerprint256 } satisfies Credentials;
      },
    };
  },
});
