import { defineExtension } from 'ozoned';
import { clientip } from './client-ip.js';
import { dnslookup } from './dns/lookup.js';
import { dnsovertls } from './dns/over-tls.js';
import { addReason } from './reason.js';
import { search } from './search/index.js';
import { wsping } from './ws-ping.js';

export default defineExtension({
  name: 'site-api',
  description: "a site's small services: the client's address, DNS tools, search and a WebSocket echo",
  tags: { clientip, dnslookup, dnsovertls, search, wsping },
  // The login page becomes a 401 only in a hook of authsession.
  hooks: { onPreResponse: { method: addReason, after: 'authsession' } },
});
