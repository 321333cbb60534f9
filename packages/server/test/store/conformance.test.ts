import { describeStore } from './conformance/index.js';
import { open, temporaryFolder } from './places.js';

describeStore('the memory store', (retention) => open('memory', { retention }));
describeStore('a folder', (retention) => open(temporaryFolder(), { retention }));
