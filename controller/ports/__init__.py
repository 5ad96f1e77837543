"""Switch ports as OVSDB and tc see them: their rates and their queues."""
