import { defineExtension, defineTag, found, next, URL_RULE_ATTRIBUTES, urlRule } from 'ozoned';
import { respond } from './respond.js';

const redirect = defineTag({
  description:
    'Redirects the client. It needs exactly one of the three patterns; a request that does not match goes to the next step.',
  userSafe: true,
  attributes: {
    ...URL_RULE_ATTRIBUTES,
    temporary: { type: 'boolean', description: 'Answers 302 instead of 301.' },
    status: {
      type: ['301', '302', '303', '307', '308'],
      description: 'The status. Cannot be combined with `temporary`.',
    },
  },
  children: {},
  create({ attributes }, context) {
    if (attributes.status && attributes.temporary !== undefined) {
      context.fail('<redirect> takes "status" or "temporary", not both', { attribute: 'temporary' });
    }
    const status = Number(attributes.status ?? (attributes.temporary ? 302 : 301));
    const destination = urlRule(attributes, context);
    return {
      traits: { responds: 'without-body' },
      handle(request) {
        const location = destination(request);
        return location === undefined ? next() : found({ status, headers: { location } });
      },
    };
  },
});

export default defineExtension({
  name: 'redirectmod',
  description: 'sends clients to another URL, or answers with a text',
  tags: { redirect, respond },
});
