import { types } from 'mime-types';
import type { ByFile, Settings } from '../api/settings.js';

const TEXT_TYPE = /^text\/|^application\/(x-)?(javascript|ecmascript|xml|xhtml\+xml)$/;

/** The `content-type` of a file under these settings, with a charset if it is a text type. */
export function contentTypeOf(path: string, settings: Settings): string {
  const dot = path.lastIndexOf('.');
  const extension = dot > path.lastIndexOf('/') ? path.slice(dot + 1).toLowerCase() : '';
  const type =
    ruled(settings.contentType, path) ??
    settings.mimeTypes.get(extension) ??
    types[extension] ??
    settings.contentType.default;
  if (!TEXT_TYPE.test(type) || type.includes('charset=')) return type;
  const charset = ruled(settings.charset, path) ?? settings.charset.default;
  return charset ? `${type}; charset=${charset}` : type;
}

function ruled({ rules }: ByFile, path: string): string | undefined {
  return rules.findLast(({ matches }) => matches(path))?.value;
}
