import { type Context, continueWith, defineExtension, defineTag, next, retryWith, stopAll } from 'ozoned';
import { spelledMatch, warnOfLeadingSlash } from 'ozoned/toolkit';

const ABSOLUTE = /^https?:\/\//i;
/** Twice what a client may send. Rules that feed each other could otherwise multiply a URL again and again. */
const MAX_LENGTH = 16 * 1024;

const rewrite = defineTag({
  description: 'Changes the URL and restarts the request at the first host (an internal redirect).',
  userSafe: true,
  attributes: {
    regexp: {
      type: 'pattern',
      required: true,
      description: 'A pattern on the path below the site, plus any `?query`. The query is kept only if it is captured.',
    },
    url: {
      type: 'url-template',
      description: "A template for the new URL and query, relative to the server's root or the user's prefix.",
    },
    dest: { type: 'url-template', description: 'Another name for `url`.' },
    continue: {
      type: 'boolean',
      default: false,
      description: 'Goes on to the next step instead of restarting. The new URL is then relative to the site.',
    },
    fullrewrite: {
      type: 'boolean',
      default: false,
      description: 'Also replaces the original path, which extensions see, and scripts in `REQUEST_URI`.',
    },
  },
  children: {},
  create({ attributes }, context: Context) {
    const { regexp, url, dest } = attributes;
    const { user } = context;
    const template = url ?? dest;
    if (!template || (url && dest)) context.fail('<rewrite> needs either "url" or "dest"');
    warnOfLeadingSlash(regexp, context, { attribute: 'regexp' });
    const namesHost = ABSOLUTE.test(template.source);
    const blame = { attribute: url ? 'url' : 'dest' };
    if (namesHost && attributes.continue) context.fail('with "continue", the URL is relative to the site', blame);
    if (user && (namesHost || /^([^?]*\/)?(\.|%2e){2}([/?]|$)/i.test(template.source))) {
      context.fail(`a user's file can only rewrite to a URL below ${user.prefix}`, blame);
    }
    // A path may become a file name, and access rules must be able to follow it back.
    const takesValues = template.valuesFrom === 'query';
    if (template.valuesFrom && !takesValues) {
      const hint = 'Use a group of the pattern: \\0 is the whole URL below the site.';
      context.warn("a request's values are plain text here: <rewrite> takes them only in the query", {
        ...blame,
        hint,
      });
    }

    const start = attributes.continue ? context.sitePath : (user?.prefix ?? '/');
    const path = start + template.source.replace(/^\/+|\?.*/gs, '');
    return {
      traits: namesHost ? {} : { rewrites: { pattern: regexp, path, restarts: !attributes.continue } },
      handle(request) {
        const match = regexp.match(request.subUrl);
        const target = match && template.expand(spelledMatch(match, request), takesValues ? request : undefined);
        if (target === undefined) {
          request.explain?.(
            match
              ? `the captured text would lead outside ${template.source}`
              : `"${request.subUrl}" does not match ${regexp.source}`,
          );
          return next();
        }
        if (target.length > MAX_LENGTH) return stopAll(414, { reason: 'the rewritten URL is too long' });
        const from = attributes.continue ? request.sitePath : (user?.prefix ?? '/');
        // `<ssl/>` must go on telling how the client connected, whichever scheme the template is written with.
        let changed = namesHost ? request.withUrl(target).with({ ssl: request.ssl }) : request.withUrl(from + target);
        if (user && !changed.path.startsWith(user.prefix)) {
          request.explain?.(`${changed.path} is outside ${user.prefix}`);
          return stopAll(403);
        }
        if (attributes.fullrewrite) changed = changed.with({ originalPath: changed.path });
        request.explain?.(`to ${changed.fullUrl}`);
        return attributes.continue ? continueWith(changed) : retryWith(changed);
      },
    };
  },
});

export default defineExtension({
  name: 'rewritemod',
  description: "changes a request's URL without telling the client",
  tags: { rewrite },
});
