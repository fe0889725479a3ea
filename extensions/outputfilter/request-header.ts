import { type Answer, continueWith, defineTag, type Headers, type Request } from 'ozoned';
import { configureHeaders } from 'ozoned/toolkit';
import { checkAction, checkName } from './header-rule.js';

export const requestheader = defineTag({
  yields: true,
  description: "Sets or removes a request header for the rest of its site, in place of the client's.",
  attributes: {
    header: { required: true, description: "The header's name, in any case. Framing headers are refused." },
    dest: { type: 'text-template', description: 'A template for the value. An empty value removes the header.' },
    remove: { type: 'boolean', default: false, description: 'Removes the header. Cannot be combined with `dest`.' },
  },
  children: {},
  create({ attributes }, context) {
    const { header, dest } = attributes;
    const name = checkName(header, 'request', context);
    checkAction('requestheader', attributes, context);
    if (name === 'host' && !dest?.source) {
      const hint = 'To send an upstream its own name, write <revproxy keephost="false">.';
      context.fail('a request must have a Host', { attribute: 'header', hint });
    }
    if (dest?.personal && context.ancestors.includes('cache')) {
      const hint = 'Move the tag before the <cache>.';
      context.warn('this value depends on the client, so the <cache> will store nothing', { attribute: 'dest', hint });
    }

    const changeOf = (request: Request): Headers => ({ [name]: dest?.expand(undefined, request).trim() || undefined });

    function handle(request: Request): Answer {
      const change = changeOf(request);
      // The value itself may be a secret.
      request.explain?.(`${name} is ${change[name] === undefined ? 'removed' : 'set'}`);
      return continueWith(configureHeaders(request, change));
    }

    /** Later rules may test the header, so a dry run changes it too, but leaves vouched headers alone. */
    function steers(request: Request): Answer {
      const configuredHeaders = { ...request.configuredHeaders, ...changeOf(request) };
      return continueWith(request.with({ headers: { ...request.headers, ...configuredHeaders }, configuredHeaders }));
    }
    return { traits: { responds: 'never', configures: true, steers }, handle };
  },
});
