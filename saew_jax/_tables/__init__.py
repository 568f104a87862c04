"""`fit` and the command, from bytes to a saved model. Each folder imports only from those before it:

inputs -> terms -> engine -> storage -> learning -> cluster -> model -> files -> command
"""
