export * from '@sojourn/server';
