export * from '@sojourn/client';
