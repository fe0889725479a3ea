import { defineExtension, defineTag, found, next } from 'ozoned';
import { greet } from './greeting.js';

const tag = defineTag({
  description: 'Answers /hello with a greeting.',
  attributes: { greeting: { default: 'Hello', description: 'The word before the name.' } },
  // Runs at load, once for each <my-extension> in the configuration.
  create: ({ attributes }) => ({
    // Runs for each request that reaches the tag.
    handle(request) {
      if (request.subPath !== 'hello') return next();
      return found({ body: greet(attributes.greeting, request.params.get('name')) });
    },
  }),
});

export default defineExtension({ name: 'my-extension', tags: { 'my-extension': tag } });
