#!/usr/bin/env node
import '@sojourn/server/cli';
