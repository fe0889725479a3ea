import { defineExtension } from 'ozoned';
import { userconf } from './userconf.js';
import { userdirs } from './userdirs.js';

export default defineExtension({
  name: 'userconf',
  description: 'lets Unix users publish their own sites and write their rules',
  tags: { userdirs, userconf },
});
