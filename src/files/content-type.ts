import type { LocalFile } from '../api/reply.js';
import type { ByFile, Settings } from '../api/settings.js';
import { requirePackage } from '../base/require.js';
import { sniffed, sniffLargeFile } from './sniff.js';

let types: Readonly<Record<string, string>> | undefined;

const TEXT_TYPE = /^text\/|^application\/(x-)?(javascript|ecmascript|xml|xhtml\+xml)$/;
const HAS_CHARSET = /;\s*charset\s*=/i;
const SVG = 'image/svg+xml';

/** The `content-type` of a file under these settings, with a charset if it is a text type. */
export function contentTypeOf(file: LocalFile, settings: Settings): string {
  const type = mediaTypeOf(file.path, settings);
  if (!takesCharset(type)) return type;
  const configured = configuredCharset(file.path, settings);
  // Without a label, a browser goes by the file's own declaration.
  const charset = configured ?? (sniffed(file, type).isUtf8 ? 'utf-8' : '');
  return charset ? `${type}; charset=${charset}` : type;
}

/** Whether a file is a gzipped SVG. Some programs save a plain one under the name `.svgz`. */
export function isSvgz(file: LocalFile, type: string): boolean {
  return hasSvgzName(file.path, type) && !sniffed(file, type).isMarkup;
}

/** Reads as much of a large file as the functions above need, since they cannot wait. */
export function prepareContentType(file: LocalFile, settings: Settings): Promise<void> | undefined {
  const { path } = file;
  const type = mediaTypeOf(path, settings);
  const needed = takesCharset(type) ? configuredCharset(path, settings) === undefined : hasSvgzName(path, type);
  return needed ? sniffLargeFile(file, type) : undefined;
}

function mediaTypeOf(path: string, settings: Settings): string {
  types ??= requirePackage<typeof import('mime-types')>('mime-types').types;
  const dot = path.lastIndexOf('.');
  const extension = dot > path.lastIndexOf('/') ? path.slice(dot + 1).toLowerCase() : '';
  return (
    lastMatchingValue(settings.contentType, path) ??
    settings.mimeTypes.get(extension) ??
    // The registered type of `.cjs` is `application/node`, which browsers do not run.
    types[extension === 'cjs' ? 'js' : extension] ??
    settings.contentType.default
  );
}

const takesCharset = (type: string): boolean => TEXT_TYPE.test(type) && !(type.includes(';') && HAS_CHARSET.test(type));

const hasSvgzName = (path: string, type: string): boolean => type === SVG && /\.svgz$/i.test(path);

function configuredCharset(path: string, { charset }: Settings): string | undefined {
  const isAssumed = !charset.configured && charset.default === 'utf-8';
  return lastMatchingValue(charset, path) ?? (isAssumed ? undefined : charset.default);
}

function lastMatchingValue({ rules }: ByFile, path: string): string | undefined {
  return rules.findLast(({ matches }) => matches(path))?.value;
}
