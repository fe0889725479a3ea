import { type Context, defineTag, found, next } from 'ozoned';
import { warnOfLeadingSlash } from 'ozoned/toolkit';

const CONTENT_TYPE = /^[\w.+-]+\/[\w.+-]+( *;[ -~]*)?$/;
const WITHOUT_BODY = new Set([204, 205, 304]);

export const respond = defineTag({
  yields: true,
  description: 'Answers any method with the text inside it, which is a template.',
  attributes: {
    suburl: {
      type: 'pattern',
      description: 'A pattern on the path below the site, tried with the query and then without. Default: every path.',
    },
    status: { type: 'integer', default: 200, min: 200, max: 599, description: 'The status.' },
    type: { default: 'text/plain', description: 'The content type. A `text/` type gets `charset=utf-8`.' },
  },
  text: 'string',
  create({ attributes: { suburl, status, type }, children: [child], text }, context) {
    if (child) {
      const hint = 'Write markup inside <![CDATA[ ... ]]>, and add headers with an <outputfilter> after the tag.';
      context.fail(`<respond> holds text, not <${child.name}>`, { element: child, hint });
    }
    checkStatus(status, text, context);
    warnOfLeadingSlash(suburl, context, { attribute: 'suburl' });
    const contentType = withCharset(type, context);
    const template = context.template(text, 'body', suburl?.groups);
    // A browser must not take a client's text for HTML.
    const headers = { 'content-type': contentType, 'x-content-type-options': 'nosniff' };
    return {
      traits: { serves: { pattern: suburl }, ignoresPath: !suburl },
      handle(request) {
        const match = suburl?.match(request.subUrl) ?? (request.query ? suburl?.match(request.subPath) : undefined);
        if (suburl && !match) {
          request.explain?.(`"${request.subUrl}" does not match ${suburl.source}`);
          return next();
        }
        if (WITHOUT_BODY.has(status)) return found({ status });
        return found({ status, headers, body: template.expand(match, request, contentType) });
      },
    };
  },
});

function checkStatus(status: number, text: string, context: Context): void {
  const attribute = 'status';
  if (text && WITHOUT_BODY.has(status)) context.fail(`a response with status ${status} has no text`, { attribute });
  if (status === 444) context.warn('the status 444 is sent like any other', { attribute, hint: 'Write <drop/>.' });
  if (status > 300 && status < 400 && /^(\/|\S+:\/\/)\S*$/.test(text)) {
    const hint = `Write <redirect suburl=".*" dest="${text}" status="${status}"/>.`;
    context.warn('this URL is sent as the body, so it redirects nobody', { attribute, hint });
  }
}

function withCharset(type: string, context: Context): string {
  const attribute = 'type';
  if (!CONTENT_TYPE.test(type)) {
    context.fail(`"${type}" is not a content type`, { attribute, hint: 'Write one such as "application/json".' });
  }
  const charset = /;\s*charset="?([^";\s]*)/i.exec(type)?.[1];
  if (charset && !/^utf-?8$/i.test(charset)) context.fail(`the text is sent as UTF-8, not ${charset}`, { attribute });
  return !charset && /^text\//i.test(type) ? `${type}; charset=utf-8` : type;
}
