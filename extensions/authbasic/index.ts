import { isUtf8 } from 'node:buffer';
import { defineExtension, defineTag, readPasswordMethods, stopAll } from 'ozoned';
import { logWrongPassword, withheldHeaders } from 'ozoned/toolkit';
import { htpasswd } from './htpasswd.js';
import { plain } from './plain.js';

const authbasic = defineTag({
  description: 'Protects the steps after it: answers 401 unless a password method inside it accepts the request.',
  userSafe: true,
  attributes: { realm: { required: true, description: 'The name of the protected area, for the browser.' } },
  children: 'password-methods',
  create({ attributes, children }, context) {
    const check = readPasswordMethods(children, context);
    // Node writes header values as Latin-1, so each UTF-8 byte is passed as one character.
    const realm = Buffer.from(attributes.realm.replace(/\p{Cc}/gu, ' ').replace(/["\\]/g, '\\$&')).toString('latin1');
    const challenge = stopAll(401, { headers: { 'www-authenticate': `Basic realm="${realm}", charset="UTF-8"` } });
    return {
      async authenticate(request) {
        // A user's site does not get the header if it may hold the organisation's password.
        const header = request.headers.authorization ?? (context.user && withheldHeaders(request).authorization);
        const [user, password] = parseBasic(header) ?? [];
        if (user === undefined || password === undefined) {
          request.explain?.('the request has no Basic credentials');
          return challenge;
        }
        const right = await check(user, password, request);
        request.explain?.(
          right ? `logged in as ${user}` : `the password of ${user} is wrong, or there is no such login`,
        );
        if (right) return { user, scheme: 'Basic' };
        logWrongPassword(user, request, context);
        return challenge;
      },
    };
  },
});

function parseBasic(header = ''): string[] | undefined {
  const encoded = /^Basic +([A-Za-z0-9+/]+=*)$/i.exec(header)?.[1] ?? '';
  const bytes = Buffer.from(encoded, 'base64');
  const text = bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1');
  return /^([^:\p{Cc}]*):([^\0]*)$/u.exec(text)?.slice(1);
}

export default defineExtension({
  name: 'authbasic',
  description: 'asks for a password: <plain login password> or <htpasswd file> inside',
  tags: { authbasic },
  provides: { passwordMethods: { plain, htpasswd } },
});
