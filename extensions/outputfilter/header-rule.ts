/** What the tags that change a header have in common. */
import { validateHeaderName } from 'node:http';
import type { Context, TextTemplate } from 'ozoned';

const FRAMING =
  /^(connection|content-length|http2-settings|keep-alive|proxy-connection|te|trailer|transfer-encoding|upgrade)$/;
const FRAMING_OF = { request: 'expect', response: 'content-range' };

/** Returns the name in lower case. */
export function checkName(header: string, message: 'request' | 'response', context: Context): string {
  const name = header.toLowerCase();
  const attribute = 'header';
  try {
    validateHeaderName(header);
  } catch {
    context.fail(`"${header}" is not the name of a header`, { attribute });
  }
  if (FRAMING.test(name) || name === FRAMING_OF[message]) {
    const isForWebSockets = message === 'request' && /^(connection|upgrade)$/.test(name);
    context.fail(`${header} frames the ${message}, so only the server can set it`, {
      attribute,
      ...(isForWebSockets && { hint: 'Remove the tag: <revproxy> passes WebSockets on by itself.' }),
    });
  }
  return name;
}

/** Checks that the tag either gives a value or removes the header. */
export function checkAction(
  tag: string,
  { header, dest, remove }: { header: string; dest: TextTemplate | undefined; remove: boolean },
  context: Context,
): void {
  if (!dest && !remove) {
    context.fail(`<${tag}> needs the attribute "dest"`, { hint: 'Add dest="...", or remove="true".' });
  }
  if (dest && remove) context.fail(`<${tag}> takes "dest" or "remove", not both`, { attribute: 'dest' });
  if (remove && header.includes('*')) {
    context.fail('"header" takes no wildcard', { attribute: 'header', hint: 'Write a tag for each header.' });
  }
  if (/^[-+?>]/.test(header)) {
    const hint = `Write header="${header.slice(1)}"${header.startsWith('-') ? ' remove="true"' : ''}.`;
    context.warn(`"${header[0]}" is part of this header's name`, { attribute: 'header', hint });
  }
}
