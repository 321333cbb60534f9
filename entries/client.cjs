module.exports = require('@sojourn/client');
