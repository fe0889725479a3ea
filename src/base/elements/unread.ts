import { ConfigError } from '../diagnostics/problem.js';
import { readAttributes } from './attributes.js';
import type { Element } from './element.js';

/** Notes which parts of an element get read, so that nothing an administrator wrote is silently ignored. */
export function watchReading<Attributes>(
  element: Element,
  attributes: Attributes,
): { watched: Element<Attributes>; refuseUnread(): void } {
  const { name, position } = element;
  const read = { attributes: attributes !== element.attributes, children: false, text: false };
  const watched: Element<Attributes> = {
    name,
    position,
    get attributes() {
      read.attributes = true;
      return attributes;
    },
    get children() {
      read.children = true;
      return element.children;
    },
    get text() {
      read.text = true;
      return element.text;
    },
  };
  const refuseUnread = (): void => {
    const [child] = element.children;
    if (!read.attributes) readAttributes(element, {});
    if (child && !read.children) {
      const hint = `Move it out, or end the tag with "/>".`;
      throw new ConfigError({
        message: `<${child.name}> cannot stand inside <${name}>`,
        position: child.position,
        hint,
      });
    }
    if (!read.text) refuseText(element);
  };
  return { watched, refuseUnread };
}

export function refuseText({ name, text, position }: Element): void {
  if (text === '') return;
  const [words = ''] = text.slice(0, 40).split('\n');
  const offset = position.source.text.indexOf(words, name ? position.source.text.indexOf('>', position.offset) : 0);
  throw new ConfigError({
    message: `stray text "${words}"${name && ` inside <${name}>`}`,
    position: offset < 0 ? position : { ...position, offset, length: words.length },
    hint: 'Remove it, or make it a comment: <!-- ... -->.',
  });
}
