import { vi } from 'vitest';

// Test files share a process. Their support modules hold state and hooks, so each file gets its own.
vi.resetModules();
