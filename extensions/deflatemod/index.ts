import type { Answer } from 'ozoned';
import {
  acceptedEncodings,
  addVary,
  andThen,
  type Body,
  bodyLength,
  defineExtension,
  defineTag,
  type Element,
  found,
  type Headers,
  next,
  type Reply,
  type Request,
} from 'ozoned';
import { Compressor } from './compressor.js';
import { ENCODERS } from './encoders.js';

type Rule = (type: string, path: string) => boolean;

const ENCODINGS = Object.keys(ENCODERS);

/** Removes the headers that are true only of the uncompressed body. */
const UNENCODED_HEADERS: Headers = Object.fromEntries(
  ['content-length', 'content-digest', 'repr-digest', 'digest', 'content-md5'].map((name) => [name, undefined]),
);

const compressor = (): Compressor => new Compressor();

/** What a bare `<deflate/>` compresses. Proxies and clients often hold back an event stream that is compressed. */
const USUAL_TYPES =
  /^text\/(?!event-stream$)|\+(json|xml)$|^application\/(json|xml|(x-)?javascript|wasm|x-ndjson|yaml)$|^font\/(ttf|otf)$|^image\/(x-icon|vnd\.microsoft\.icon)$/;

const isUsualText: Rule = (type) => USUAL_TYPES.test(type);

/** Types that have gone by several names. Published configurations list the old ones, and upstreams send either. */
const SYNONYMS = [
  ['text/javascript', 'application/javascript', 'application/x-javascript'],
  ['application/xml', 'text/xml'],
  ['image/vnd.microsoft.icon', 'image/x-icon'],
  ['font/ttf', 'application/x-font-ttf', 'application/x-font-truetype'],
  ['font/otf', 'font/opentype', 'application/x-font-opentype', 'application/x-font-otf'],
  ['text/yaml', 'application/yaml', 'application/x-yaml'],
];

const RULES: Record<string, (element: Element) => Rule> = {
  type({ text }) {
    const [, major, minor] = /^([\w.+-]+|\*)\/([\w.+-]+|\*)$/.exec(text.toLowerCase()) ?? [];
    if (!major) throw new Error(`expected a type such as text/html or text/*, got "${text}"`);
    const names = SYNONYMS.find((all) => all.includes(`${major}/${minor}`));
    if (names) return (type) => names.includes(type);
    return (type) => (major === '*' || type.startsWith(`${major}/`)) && (minor === '*' || type.endsWith(`/${minor}`));
  },
  extension({ text }) {
    if (text === '') throw new Error('expected the end of a URL, such as .js');
    return (_, path) => path.endsWith(text);
  },
};

const deflate = defineTag({
  description:
    "Compresses an earlier step's response with Brotli, zstd (where Node.js has it), gzip or deflate. Without `compress` and children, it compresses the usual text types.",
  userSafe: true,
  attributes: {
    compress: {
      type: ['only', 'allbut'],
      description: '`only` compresses what any child matches, and `allbut` everything else.',
    },
  },
  children: {
    type: {
      description:
        'A content type, such as `text/html`. Either half may be `*`. Old names count too, such as `application/javascript`.',
      text: 'string',
    },
    extension: { description: "The end of the URL's path, such as `.svg`, case-sensitively.", text: 'string' },
  },
  create({ attributes: { compress }, children }, context) {
    const listed = context.read(children, RULES);
    if (!compress && listed.length > 0) {
      const hint = 'Add compress="only" to compress what it lists, or compress="allbut" for everything else.';
      context.fail('<deflate> with a list needs the attribute "compress"', { hint });
    }
    if (compress === 'only' && listed.length === 0) {
      const hint = 'Write <deflate/> to compress the usual text types.';
      context.warn('<deflate> has no effect: it lists nothing to compress', { hint });
    }
    const rules = compress ? listed : [isUsualText];
    const shared = context.shared(compressor);
    return {
      traits: { etagSuffixes: ENCODINGS.map((encoding) => `-${encoding}`) },
      filter(request, response) {
        if (response.status === 304) return confirmCompressed(request, response);
        const [written = ''] = String(response.headers['content-type'] ?? '').split(';', 1);
        const type = written.trim().toLowerCase();
        const chosen = rules.some((rule) => rule(type, request.path)) !== (compress === 'allbut');
        const reason = chosen ? whyIncompressible(response) : `the rules leave out ${type || 'this response'}`;
        if (reason) {
          request.explain?.(reason);
          return next();
        }
        const headers = { ...response.headers };
        addVary(headers, 'Accept-Encoding');
        const encoding = chooseEncoding(request);
        if (!encoding) return found({ ...response, headers });
        const encoded = { ...response, headers: encodedHeaders(headers, encoding) };
        if (response.body === undefined) return found(encoded);
        const withBody = (compressed: Body): Reply => ({ ...encoded, body: compressed });
        return andThen(shared.compress(response, encoding, request), (compressed) => found(withBody(compressed)));
      },
    };
  },
});

/** An upstream's 304 names its own tag. The client asked about the compressed version, and must be told of that one. */
function confirmCompressed(request: Request, response: Reply): Answer {
  const held = request.headers['if-none-match'] ?? '';
  const tags = ENCODINGS.map((encoding) => encodedTag(response.headers, encoding));
  const etag = tags.find((tag) => tag && held.includes(tag.replace(/^W\//, '')));
  if (!etag) return next();
  const headers = { ...response.headers, etag };
  addVary(headers, 'Accept-Encoding');
  return found({ ...response, headers });
}

function encodedTag({ etag }: Headers, encoding: string): string | undefined {
  return typeof etag === 'string' ? etag.replace(/"?$/, `-${encoding}$&`) : undefined;
}

function whyIncompressible(response: Reply): string | undefined {
  const { status, headers, body } = response;
  const length = bodyLength(response);
  // The answer to a HEAD may tell the length of a body that it does not have.
  if ([101, 204, 205, 304].includes(status) || length === 0 || (body === undefined && !length))
    return 'there is no body';
  if (status === 206 || headers['content-range']) return 'the response is a range';
  if (headers['content-encoding'] && headers['content-encoding'] !== 'identity') return 'the body is encoded already';
  return /\bno-transform\b/i.test(String(headers['cache-control'])) ? 'the response says no-transform' : undefined;
}

function chooseEncoding(request: Request): string | undefined {
  if (request.headers.range !== undefined) {
    request.explain?.('the request asks for a range');
    return undefined;
  }
  const [encoding] = acceptedEncodings(request, ENCODINGS);
  request.explain?.(encoding ? `compresses with ${encoding}` : 'the client accepts no compression');
  return encoding;
}

function encodedHeaders(headers: Headers, encoding: string): Headers {
  const etag = encodedTag(headers, encoding);
  // Ranges are served from the plain body, so a client must not try to resume this one with them.
  return { ...headers, ...UNENCODED_HEADERS, etag, 'content-encoding': encoding, 'accept-ranges': 'none' };
}

const TUNING = {
  compress: {
    description: 'The effort that `<deflate>` spends, in the whole server.',
    attributes: {
      level: {
        type: 'integer',
        required: true,
        max: 9,
        description: 'The level, by default 6. Brotli uses at most 4 on streams.',
      },
    },
  },
  buffer: {
    description: 'The output buffer of `<deflate>`, in the whole server.',
    attributes: {
      size: { type: 'integer', required: true, min: 64, max: 2 ** 24, description: 'Bytes, by default 16384.' },
    },
  },
} as const;

export default defineExtension({
  name: 'deflatemod',
  description: 'compresses responses, by <type> or <extension> inside',
  tags: { deflate },
  children: TUNING,
  setup(children, context) {
    const { tuning } = context.shared(compressor);
    context.read(children, {
      compress(element) {
        tuning.level = context.attributes(element, TUNING.compress.attributes).level;
      },
      buffer(element) {
        const { size } = context.attributes(element, TUNING.buffer.attributes);
        tuning.chunkSize = size;
      },
    });
  },
  commands: { clearcache: (_, context) => context.shared(compressor).clear() },
});
